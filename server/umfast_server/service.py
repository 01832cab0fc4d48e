"""The served models, and what each POST route does with them."""

import asyncio
import hashlib
import sys
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import Config, Signature, checked_timeout, is_vectorised

from . import arguments, limits
from .calls import Call, ProtocolError, Reply, joined_batches, json_reply
from .models.base import ArrayModel
from .models.stand_in import StandIn
from .runners import Departure, Loader, ProgramRunner, Runner, WorkerRunner

# route: (the feature that it needs, how its body becomes a call)
_CALLS: dict[str, tuple[str, Callable[[arguments.Body, Signature, Config], Call]]] = {
    "/Evaluate": ("Evaluate", arguments.evaluate),
    "/Gradient": ("Gradient", arguments.gradient),
    "/ApplyJacobian": ("ApplyJacobian", arguments.apply_jacobian),
    "/ApplyHessian": ("ApplyHessian", arguments.apply_hessian),
    "/EvaluateBatch": ("Evaluate", arguments.batch),
}
POST_ROUTES = frozenset([*_CALLS, "/ModelInfo", "/InputSizes", "/OutputSizes", "/InputDescription"])
_INLINE = ("__call__", "gradient", "apply_jacobian")


@dataclass(frozen=True)
class Offering:
    """Models that come from one place. `load` makes them again in a worker process.

    With `isolate` they run in a worker process even when there is only one worker.
    """

    models: Sequence[Any]
    load: Loader
    isolate: bool = False

    @property
    def may_write_files(self) -> bool:
        """Whether the models run a user's Python code in the current folder."""
        return not (is_vectorised(self.models[0]) or getattr(self.models[0], "ends_own_runs", False))


@dataclass
class Served:
    model: Any
    runner: Runner
    index: int  # among its runner's models
    support: dict[str, bool]
    signatures: OrderedDict[bytes, Signature] = field(default_factory=OrderedDict)

    async def signature(self, config: Config) -> Signature:
        key = hashlib.sha256(orjson.dumps(config)).digest() if config else b""
        signature = self.signatures.get(key)
        if signature is None:
            if isinstance(self.model, ArrayModel):
                signature = Signature.of(self.model, config)
            else:  # the user's code may be slow
                signature = await asyncio.to_thread(Signature.of, self.model, config)
            self.signatures[key] = signature
            if len(self.signatures) > limits.CACHED_CONFIGS:
                self.signatures.popitem(last=False)
        return signature

    def reply_at_once(self, call: Call) -> Reply | None:
        """Return the reply to a call that is too quick to hand to a thread, and None for any other."""
        if call.method not in _INLINE:
            return None
        if isinstance(self.model, StandIn):
            result = self.model.at_once(call.method, call.arguments)
            return None if result is None else call.reply_with(result)
        return call.perform(self.model) if isinstance(self.model, ArrayModel) and self.model.instant else None

    def describe(self, config: Config) -> dict[str, Any]:
        known = self.model.describe(config) if isinstance(self.model, ArrayModel | StandIn) else {}
        sizes = {"batchPoints": limits.BATCH_POINTS, "workers": self.runner.lanes}
        return {"inputs": None, "config": config, **known, **sizes}


def _support(model: Any) -> dict[str, bool]:
    return {
        "Evaluate": bool(model.supports_evaluate()),
        "Gradient": bool(model.supports_gradient()),
        "ApplyJacobian": bool(model.supports_apply_jacobian()),
        "ApplyHessian": bool(model.supports_apply_hessian()),
    }


def _own_runner(target: Offering, workers: int, timeout: float | None, is_alone: bool) -> Runner | None:
    """Return None for models that may share state with others, and must therefore share their thread."""
    model = target.models[0]
    if getattr(model, "ends_own_runs", False):
        return ProgramRunner(model, workers, timeout)
    if isinstance(model, StandIn):
        return Runner(target.models, model.lanes)
    if target.isolate or workers > 1 or timeout is not None:  # Only a process can be ended.
        return WorkerRunner(target.load, workers, timeout, private_folders=target.may_write_files and not is_alone)
    return Runner(target.models) if all(getattr(model, "thread_safe", False) for model in target.models) else None


class Service:
    """Users' models that stay in this process share one thread, since they may share state."""

    def __init__(self, targets: Sequence[Offering], workers: int = 1, timeout: float | None = None) -> None:
        if not 1 <= workers <= 256:
            raise UmfastError(f"The number of workers must be from 1 to 256, not {workers}.")
        self._timeout = checked_timeout(timeout)
        names = [model.name for target in targets for model in target.models]
        if not names:
            raise UmfastError("There is no model to serve.")
        for name in names:
            if not isinstance(name, str) or names.count(name) > 1:
                raise UmfastError(
                    f"Each model needs a name of its own, but {name!r} is not. Rename it, or use another port."
                )
        self.served: dict[str, Served] = {}
        shared: list[Any] = []
        self._runners = [Runner(shared)]
        is_alone = workers == 1 and len([target for target in targets if target.may_write_files]) <= 1
        try:
            for target in targets:
                first = 0
                if runner := _own_runner(target, workers, timeout, is_alone):
                    self._runners.append(runner)
                else:
                    runner, first = self._runners[0], len(shared)
                    shared += target.models
                for index, model in enumerate(target.models, first):
                    self.served[model.name] = Served(model, runner, index, _support(model))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for runner in self._runners:
            if kept := runner.close():
                print(kept, file=sys.stderr)

    def faults(self) -> list[str]:
        """Return what is wrong with the stand-ins, or with the models behind them."""
        models = (served.model for served in self.served.values())
        return [fault for model in models if isinstance(model, StandIn) for fault in model.faults()]

    def seconds_running(self) -> list[float]:
        """Return how long each call under way has run, the longest first."""
        return sorted((seconds for runner in self._runners for seconds in runner.seconds_running()), reverse=True)

    async def _run(self, served: Served, call: Call, departure: Departure) -> Reply:
        """Under a time-out, a batch of runs that may hang goes point by point, so that one of them costs no other."""
        if self._timeout is None or call.runs == 1 or is_vectorised(served.model):
            return await served.runner.run(served.index, call, departure)
        return joined_batches([await served.runner.run(served.index, own, departure) for own in call.point_by_point()])

    async def answer(self, route: str, raw: bytes, departure: Departure) -> Reply:
        """Check the model's name, then the feature, then the arguments."""
        body = arguments.parse_body(raw)
        name = arguments.unboxed(body.get("name"))
        served = self.served.get(name) if isinstance(name, str) else None
        if served is None:
            message = f"There is no model named {str(name)[:80]!r}. The models are: {', '.join(self.served)}."
            raise ProtocolError("ModelNotFound", message)
        if route == "/ModelInfo":
            return json_reply({"support": served.support})
        feature, read = _CALLS.get(route, ("", None))
        if route == "/EvaluateBatch" and body.get("jacobians") is True:
            feature = "ApplyJacobian" if served.support["ApplyJacobian"] else "Gradient"
        if feature and not served.support[feature]:
            raise ProtocolError("UnsupportedFeature", f"Model '{name}' does not support {feature}.")
        config = arguments.read_config(body)
        signature = await served.signature(config)
        if read is not None:
            call = read(body, signature, config)
            return served.reply_at_once(call) or await self._run(served, call, departure)
        if route == "/InputSizes":
            return json_reply({"inputSizes": signature.input_sizes})
        if route == "/OutputSizes":
            return json_reply({"outputSizes": signature.output_sizes})
        return json_reply(served.describe(config))
