"""The stand-in as a UM-Bridge model."""

import atexit
import warnings
from contextlib import ExitStack
from copy import deepcopy
from typing import Any, Self

import numpy as np

from umfast_server.models.base import Vectors
from umfast_server.models.stand_in import StandIn
from umfast_surrogate.acceleration.extent import final_surrogate
from umfast_surrogate.common import Array, UmfastError, UmfastWarning
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.protocol.calls import Config, Signature, Unavailable, plain_config, spans, weighted
from umfast_surrogate.reports.acceleration import account
from umfast_surrogate.reports.blocks import Report

from .answering import Answerer

_PLACE_OF_THE_POINT = {"__call__": 0, "gradient": 2, "apply_jacobian": 2, "apply_hessian": 3}
_FEWEST_LANES = 16  # A cluster may grow, so a server keeps at least so many threads to wait for its runs.


class Accelerator(StandIn):
    """A `umbridge.Model` that answers for another one, as `accelerate` returns it.

    Any thread may call it, and `serve` takes it. It is a context manager too, and closes when Python exits.
    """

    def __init__(self, answerer: Answerer, save_to: PathLike | None, opened: ExitStack) -> None:
        self._answerer, self._source, self._save_to = answerer, answerer.runs.source, save_to
        super().__init__(self._source.name)
        self.lanes, self._opened, self._is_open = max(self._source.slots(), _FEWEST_LANES), opened, True
        self._ins, self._outs = spans(self._source.signature.input_sizes), spans(self._source.signature.output_sizes)
        atexit.register(self.close)

    def __repr__(self) -> str:
        info = self._answerer.info()
        return f"<Accelerator of {self.name!r}: {info['queries']} queries, {info['runs']} runs>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def info(self) -> dict[str, Any]:
        """Give an account of the work so far.

        Returns
        -------
        dict
            It has the "queries", how many were "emulated" or "refused", the model's "runs" since this start and its
            "earlier_runs", the "seconds_saved", the "audits", the "history" and the "warnings".
        """
        return Report(self._answerer.info(), account)

    def close(self) -> None:
        """End the workers, close the journal, and write the surrogate if `save_to` was given.

        Warns
        -----
        UmfastWarning
            If the runs are too few for a surrogate.
        """
        if not self._is_open:
            return
        self._is_open = False
        atexit.unregister(self.close)
        self._opened.close()
        if self._save_to is None:
            return
        try:
            surrogate = final_surrogate(self._answerer.learner, self._answerer.info())
        except UmfastError as error:
            warnings.warn(f"{self._save_to} is not written. {error}", UmfastWarning, stacklevel=2)
        else:
            surrogate.save(self._save_to)

    def _other_config(self, config: Config | None) -> Config | None:
        """Return None for the config that is learned. That one supplies the keys that a request leaves out."""
        description = self._source.description
        own, asked = description.full_config, config or {}
        if all(key in own and plain_config(own[key]) == plain_config(value) for key, value in asked.items()):
            return None
        return deepcopy(description.config | asked)

    def _signature(self, config: Config | None) -> Signature:
        other = self._other_config(config)
        return self._source.signature if other is None else self._source.describe(other).signature

    def _point(self, method: str, arguments: tuple[Any, ...]) -> Array | None:
        """Return the point of a call that the answerer can take, and None for one that must be passed on."""
        is_learned = method == "__call__" or (method != "apply_hessian" and self._answerer.learns_jacobians)
        if not is_learned or self._other_config(arguments[-1]) is not None:
            return None
        vectors, sizes = arguments[_PLACE_OF_THE_POINT[method]], list(self._source.signature.input_sizes)
        if [np.shape(vector) for vector in vectors] != [(size,) for size in sizes]:
            raise UmfastError(f"Model '{self.name}' takes a list of input vectors, of sizes {sizes}.")
        point = np.concatenate(vectors, dtype=float) + 0.0  # The sum turns -0 into 0, which is the same point.
        return point if np.isfinite(point).all() else None

    def _result(self, method: str, arguments: tuple[Any, ...], answer: Array) -> Any:
        """Return what the method gives, from the whole value or the whole Jacobian at its point."""
        if method == "__call__":
            return [answer[out].tolist() for out in self._outs]
        out_wrt, in_wrt, _, vector, _ = arguments
        block = answer[self._outs[out_wrt], self._ins[in_wrt]]
        return weighted(np.array([vector], float), block if method == "gradient" else block.T)[0].tolist()

    def _reply(self, method: str, *arguments: Any) -> Any:
        if not self._is_open:
            raise Unavailable(f"The accelerator of '{self.name}' has been closed.")
        point = self._point(method, arguments)
        with self._answerer.tally.query():
            if point is not None:
                return self._result(method, arguments, self._answerer.answer(point, derivative=method != "__call__"))
            config = self._other_config(arguments[-1]) or deepcopy(self._source.description.config)
            return self._answerer.runs.forward(method, (*arguments[:-1], config))

    def at_once(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if not self._is_open or (point := self._point(method, arguments)) is None:
            return None
        answer = self._answerer.answer_at_once(point, derivative=method != "__call__")
        return None if answer is None else self._result(method, arguments, answer)

    def faults(self) -> list[str]:
        return self._answerer.faults()

    def describe(self, config: Config | None = None) -> dict[str, Any]:
        if (other := self._other_config(config)) is not None:
            return {"config": other}
        description, inputs = self._source.description, self._answerer.problem.inputs
        named = {"outputs": list(description.output_names)} if description.output_names else {}
        spec = None if inputs.inferred else str(inputs)
        return {"inputs": spec, "config": description.full_config, **named, "acceleration": self._answerer.info()}

    def get_input_sizes(self, config: Config | None = None) -> list[int]:
        return list(self._signature(config).input_sizes)

    def get_output_sizes(self, config: Config | None = None) -> list[int]:
        return list(self._signature(config).output_sizes)

    def supports_evaluate(self) -> bool:
        return True

    def supports_gradient(self) -> bool:
        return self._source.signature.gradient

    def supports_apply_jacobian(self) -> bool:
        return self._source.signature.apply_jacobian

    def supports_apply_hessian(self) -> bool:
        return self._source.signature.apply_hessian

    def __call__(self, parameters: Vectors, config: Config | None = None) -> Vectors:
        return self._reply("__call__", parameters, config)

    def gradient(
        self, out_wrt: int, in_wrt: int, parameters: Vectors, sens: list[float], config: Config | None = None
    ) -> list[float]:
        return self._reply("gradient", out_wrt, in_wrt, parameters, sens, config)

    def apply_jacobian(
        self, out_wrt: int, in_wrt: int, parameters: Vectors, vec: list[float], config: Config | None = None
    ) -> list[float]:
        return self._reply("apply_jacobian", out_wrt, in_wrt, parameters, vec, config)

    def apply_hessian(
        self,
        out_wrt: int,
        in_wrt1: int,
        in_wrt2: int,
        parameters: Vectors,
        sens: list[float],
        vec: list[float],
        config: Config | None = None,
    ) -> list[float]:
        return list(self._reply("apply_hessian", out_wrt, in_wrt1, in_wrt2, parameters, sens, vec, config))
