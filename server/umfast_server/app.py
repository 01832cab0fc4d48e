"""The HTTP application."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from umfast_surrogate import __version__

from . import limits
from .admission import Admission
from .calls import ProtocolError, Reply, error_reply
from .openapi import post_operations
from .page import root_page
from .service import POST_ROUTES, Service

_EXTRA_HEADERS = {401: [(b"www-authenticate", b"Bearer")], 503: [(b"retry-after", b"1")]}


class App(FastAPI):
    """The POST routes are answered ahead of FastAPI's routing and validation.

    UM-Bridge fixes their errors and the order of their checks, and this spares each request that work.
    """

    def __init__(self, service: Service, admission: Admission) -> None:
        # The interactive documentation is off because it loads scripts from the internet.
        super().__init__(title="umfast", version=__version__, docs_url=None, redoc_url=None)
        self._service = service
        self._admission = admission
        self._buffered = 0

        @self.get("/Info", summary="The protocol version and the models' names")
        async def info() -> dict[str, Any]:
            return {"protocolVersion": 1.0, "models": list(service.served)}

        @self.get("/Health", summary="Whether the server is up, and how long its calls have run; needs no token")
        async def health() -> dict[str, Any]:
            state: dict[str, Any] = {"status": "ok"}
            if faults := service.faults():
                state = {"status": "degraded", "faults": faults}
            if running := service.seconds_running():
                state["secondsRunning"] = running
            return state

        @self.head("/", include_in_schema=False)
        @self.get("/", summary="A page about the models, for people", response_class=HTMLResponse)
        def page(request: Request) -> str:
            return root_page(service, str(request.base_url).rstrip("/"), self.openapi(), admission.has_token)

        @self.exception_handler(HTTPException)
        async def refuse(request: Request, error: HTTPException) -> Response:
            message = f"There is no route {request.method} {request.scope['path'][:80]}. See /openapi.json."
            status, body = error_reply(ProtocolError("UnsupportedFeature", message, error.status_code))
            return Response(body, status, media_type="application/json")

    def openapi(self) -> dict[str, Any]:
        schema = super().openapi()
        return {**schema, "paths": {**schema["paths"], **post_operations()}}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await super().__call__(scope, receive, send)
        route, headers = "/" + scope["path"].strip("/"), dict(scope["headers"])
        if refusal := self._admission.refusal(route, headers):
            status, body = error_reply(refusal)
        elif scope["method"] == "POST" and route in POST_ROUTES:
            status, body = await self._post(route, headers, receive)
        else:
            return await super().__call__({**scope, "path": route}, receive, send)
        head = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": status, "headers": head + _EXTRA_HEADERS.get(status, [])})
        await send({"type": "http.response.body", "body": body})

    async def _post(self, route: str, headers: Mapping[bytes, bytes], receive: Receive) -> Reply:
        pieces, size = [], 0
        try:
            declared, more = int(headers.get(b"content-length", 0)), True
            while more:
                if max(declared, size) > limits.BODY_BYTES:
                    raise ProtocolError("InvalidInput", f"The body is over {limits.BODY_BYTES >> 20} MiB.", 413)
                if self._buffered > limits.BUFFERED_BYTES:
                    raise ProtocolError("ServerBusy", "Too much data is waiting. Try again shortly.", 503)
                message = await receive()
                pieces.append(message.get("body", b""))
                size, more = size + len(pieces[-1]), message.get("more_body", False)
                self._buffered += len(pieces[-1])
            return await self._service.answer(route, b"".join(pieces), departure=receive)
        except (Exception, SystemExit) as error:
            return error_reply(error)
        finally:
            self._buffered -= size
