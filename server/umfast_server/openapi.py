"""OpenAPI descriptions of the POST routes."""

from typing import Any

Schema = dict[str, Any]


def _list(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _object(required: Schema, optional: Schema | None = None) -> Schema:
    return {"type": "object", "properties": {**required, **(optional or {})}, "required": list(required)}


def _or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


def _json(schema: Schema) -> Schema:
    return {"content": {"application/json": {"schema": schema}}}


_TEXT, _FLAG, _OBJECT = {"type": "string"}, {"type": "boolean"}, {"type": "object"}
_COUNT, _VECTOR = {"type": "integer", "minimum": 0}, _list({"type": "number"})
_VECTORS = _list(_VECTOR)
_FAULT = {"type": _TEXT, "message": _TEXT}
_AT = {"input": _VECTORS, "outWrt": _COUNT}
_DERIVATIVE = _object({"output": _VECTOR})
_FEATURES = dict.fromkeys(("Evaluate", "Gradient", "ApplyJacobian", "ApplyHessian"), _FLAG)
_ERRORS = {
    "400": "InvalidInput, ModelNotFound or UnsupportedFeature",
    "401": "Unauthorized: the server needs a bearer token",
    "413": "InvalidInput: the body is too large",
    "500": "InvalidOutput: the model failed",
    "503": "ServerBusy: too many calls are waiting",
}
# route: (summary, required arguments besides the name, optional ones besides the config, reply)
_ROUTES: dict[str, tuple[str, Schema, Schema, Schema]] = {
    "/ModelInfo": ("The features that a model supports", {}, {}, _object({"support": _object(_FEATURES)})),
    "/InputSizes": ("The size of each input vector", {}, {}, _object({"inputSizes": _list(_COUNT)})),
    "/OutputSizes": ("The size of each output vector", {}, {}, _object({"outputSizes": _list(_COUNT)})),
    "/Evaluate": ("The outputs at one point", {"input": _VECTORS}, {}, _object({"output": _VECTORS})),
    "/Gradient": ("sens times the Jacobian", {**_AT, "inWrt": _COUNT, "sens": _VECTOR}, {}, _DERIVATIVE),
    "/ApplyJacobian": ("The Jacobian times vec", {**_AT, "inWrt": _COUNT, "vec": _VECTOR}, {}, _DERIVATIVE),
    "/ApplyHessian": (
        "The Hessian of sens times the output, times vec",
        {**_AT, "inWrt1": _COUNT, "inWrt2": _COUNT, "sens": _VECTOR, "vec": _VECTOR},
        {},
        _DERIVATIVE,
    ),
    "/EvaluateBatch": (
        "Values and Jacobians at many points (an extension)",
        {"points": _VECTORS},
        {"values": _FLAG, "jacobians": _FLAG, "sens": _VECTORS},
        _object(
            {"errors": _list(_object({"index": _COUNT, **_FAULT}, {"cause": _TEXT}))},
            {"outputs": _list(_or_null(_VECTOR)), "jacobians": _list(_or_null(_VECTORS))},
        ),
    ),
    "/InputDescription": (
        "The inputs' names and distributions, and the config with its defaults (an extension)",
        {},
        {},
        _object(
            {"inputs": _or_null(_TEXT), "config": _OBJECT, "batchPoints": _COUNT, "workers": _COUNT},
            {"outputs": _list(_TEXT), "surrogate": _OBJECT},
        ),
    ),
}


def post_operations() -> dict[str, Schema]:
    fault = _json(_object({"error": _object(_FAULT)}))
    errors = {status: {"description": text, **fault} for status, text in _ERRORS.items()}
    return {
        route: {
            "post": {
                "summary": summary,
                "operationId": route[1:],
                "requestBody": {
                    "required": True,
                    **_json(_object({"name": _TEXT, **required}, {"config": _OBJECT, **optional})),
                },
                "responses": {"200": {"description": "Success", **_json(reply)}, **errors},
            }
        }
        for route, (summary, required, optional, reply) in _ROUTES.items()
    }
