"""A described program as a model: each run fills a fresh folder, starts the command, and reads the outputs."""

import os
import signal
import threading
import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.inputs.named import by_name
from umfast_surrogate.inputs.points import require_allowed_values
from umfast_surrogate.protocol.calls import (
    LOG_END,
    Abandoned,
    BrokenModel,
    Config,
    FinalFailure,
    WrongShape,
    as_vector,
    describe_error,
    end_of_log,
    stopped,
)
from umfast_surrogate.workers.processes import Member

from ..function import PointwiseModel, RecentJacobians, as_jacobian, value_and_gradient
from .description import Program
from .outputs import STANDARD_ERROR, STANDARD_OUTPUT, NoSuchColumn, Reader, Unreadable, for_one_run, read_from
from .snapshot import Snapshot
from .workspace import Workspace

_LOG_BYTES = 20 * LOG_END  # So much of a log's end is read, since blank lines and padding are left out of a message.


def _last_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - _LOG_BYTES))
        return stream.read()


def _ending(code: int) -> str:
    """Say how a program has ended badly."""
    if code > 0:
        return f"The program ended with exit code {code}."
    return f"The program was killed by signal {-code} ({signal.strsignal(-code)})."


class ProgramModel(PointwiseModel):
    """Its runs are processes of their own, so any number may be under way on as many threads."""

    stateless = ends_own_runs = True

    def __init__(self, program: Program, provisional: bool = False, parts: dict[str, str] | None = None) -> None:
        """A copy in another process is given the `parts` that its own snapshot must have."""
        super().__init__(program.name, program.inputs, program.output_count, program.gradients)
        self.program = program
        self.keys = program.keys
        self.output_names = program.output_names
        self.parts = parts or {}
        self._provisional = provisional
        self._recent = RecentJacobians()
        self._has_worked = False
        self._opening = threading.Lock()
        self._workspace: Workspace | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ProgramModel, (replace(self.program, name=self.name), False, self.parts)

    def for_one_user(self, timeout: float | None, provisional: bool) -> "ProgramModel":
        """Return a copy with a workspace and a snapshot of its own. A `timeout` replaces the described one."""
        copy = ProgramModel(replace(self.program, name=self.name, timeout=timeout or self.program.timeout), provisional)
        try:
            copy._opened()
        except BrokenModel as error:
            raise UmfastError(str(error)) from None
        return copy

    def close(self, interrupted: bool = False) -> str | None:
        """End the runs that are under way. Return a sentence on the folders that are kept, if any are."""
        with self._opening:
            workspace = self._workspace
        if workspace is None:
            return None
        workspace.close(interrupted)
        folders = f"folders of {workspace.kept} failed runs are" if workspace.kept > 1 else "folder of a failed run is"
        return f"The {folders} kept in {workspace.root}." if workspace.root.exists() else None

    def _take_snapshot(self, workspace: Workspace) -> None:
        try:
            self._snapshot = Snapshot(self.program, workspace.running / "start")
        except OSError as error:
            raise BrokenModel(f"{self.program.place}: its files cannot be copied: {error}.") from None
        if self.parts and self.parts != self._snapshot.parts:
            raise BrokenModel(f"{self.program.place}: its files have changed since the job began. Start it again.")
        self.parts = self._snapshot.parts

    def _opened(self) -> Workspace:
        with self._opening:
            if self._workspace is None:
                workspace = Workspace(self.name, self.program.keep, self._provisional)
                weakref.finalize(self, workspace.close)
                self._take_snapshot(workspace)
                self._workspace = workspace
            return self._workspace

    def _failure(self, cause: str, point: Array, folder: Path, kind: type[Exception] = FinalFailure) -> Exception:
        """Keep the run's folder, and return the exception that tells all that is known of it."""
        log = end_of_log(*(_last_bytes(folder / name) for name in (STANDARD_OUTPUT, STANDARD_ERROR)))
        kept = self._opened().keep(folder)
        where = (
            f"Its folder is {kept} (kept)." if kept else f"Its folder is not kept, since keep is {self.program.keep}."
        )
        cause = cause.replace(f"{folder}{os.sep}", "")
        return kind(f"{cause} The inputs were {self._inputs.shown(point)}. {where}{log}")

    def _fill(self, folder: Path, markers: Mapping[str, Any]) -> None:
        try:
            self._snapshot.fill(folder)
            self.program.deck.write_templates(folder, markers)
        except OSError as error:
            reason = error.strerror or "a file cannot be copied"
            raise BrokenModel(f"{self.program.place}: a run's folder cannot be filled: {reason}.") from None

    def _start(self, folder: Path, command: list[str]) -> Member:
        try:
            return self._opened().run(command, folder, self.program.timeout)
        except OSError as error:
            beside = f" For a program beside the description, write ./{command[0]}." * (os.sep not in command[0])
            fix = beside if isinstance(error, FileNotFoundError) else ""
            raise BrokenModel(
                f"{self.program.place}, 'command': {command[0]} cannot be started: {error.strerror}.{fix}"
            ) from None

    def _execute(self, folder: Path, point: Array, s: Config) -> None:
        """Fill the folder and run the program in it. Raise unless that ends well."""
        markers = self._inputs.by_name(point) | s
        self._fill(folder, markers)
        self._snapshot.require_same_executable()
        ran = self._start(folder, self.program.deck.command(markers))
        self._snapshot.require_same_executable()
        if ran.process.returncode == 0 and not ran.timed_out:
            return
        ended = stopped(ran.abandoned, self.program.timeout if ran.timed_out else None)
        if isinstance(ended, Abandoned):
            raise ended
        raise self._failure(str(ended or _ending(ran.process.returncode)), point, folder)

    def _read(self, readers: list[Reader], point: Array, folder: Path) -> list[Array]:
        found = []
        for reader in readers:
            try:
                found.append(read_from(reader, folder))
            except Unreadable as error:
                is_misdescribed = isinstance(error, NoSuchColumn) and not self._has_worked
                cause = f"{reader.place}: the program ran, but {error}."
                raise self._failure(cause, point, folder, BrokenModel if is_misdescribed else FinalFailure) from None
        return found

    def _by_readers(self, point: Array, folder: Path) -> tuple[Array, Array | FinalFailure | None]:
        """Return the outputs, and the Jacobian or why there is none. A bad gradient does not cost the value."""
        outputs = for_one_run(self.program.outputs, folder)
        value = np.concatenate(self._read([output.value for output in outputs], point, folder))
        try:
            rows = self._read([output.gradient for output in outputs if output.gradient], point, folder)
        except FinalFailure as failure:
            return value, failure
        return value, np.vstack([own.reshape(-1, len(point)) for own in rows]) if rows else None

    def _by_function(self, point: Array, folder: Path) -> tuple[Array, Array | None]:
        assert self.program.read is not None
        removed = self._snapshot.remove_unchanged(folder)
        try:
            result = self.program.read(folder)
        except Exception as error:
            cause = f"The program ran, but 'read' raised {describe_error(error).rstrip('.')}."
            for place in (place for place in removed if place.name in str(error)):
                cause += f" The run did not write {place}. If 'read' needs that input, list it by name under 'files'."
            raise self._failure(cause, point, folder) from None
        try:
            value, jacobian = value_and_gradient(result) if self.features else (result, None)
            value = by_name(value, self.output_names) if isinstance(value, Mapping) and self.output_names else value
            shape = self.outputs, len(point)
            return as_vector(np.ravel(value), self.outputs), as_jacobian(jacobian, shape) if self.features else None
        except (WrongShape, UmfastError) as error:
            cause = f"'read' does not give the {self.outputs} outputs that 'outputs' declares. {error}"
            raise self._failure(cause, point, folder, FinalFailure if self._has_worked else BrokenModel) from None

    def _run(self, point: Array, s: Config) -> tuple[Array, Array | FinalFailure | None]:
        if not np.isfinite(point).all():
            raise UmfastError("Only finite numbers can be a program's inputs.")
        require_allowed_values(self._inputs, point[None, self._inputs.varying])
        with self._opened().folder() as folder:
            self._execute(folder, point, s)
            value, jacobian = self._by_function(point, folder) if self.program.read else self._by_readers(point, folder)
        self._has_worked = True
        if self.features:
            self._recent.keep(point, s, jacobian)
        return value, jacobian

    def _value(self, point: Array, s: Config) -> Array:
        return self._run(point, s)[0]

    def _whole_jacobian(self, point: Array, s: Config) -> Array:
        if not self.features:
            raise UmfastError(f"Model '{self.name}' has no derivatives.")
        if (jacobian := self._recent.get(point, s)) is None:
            jacobian = self._run(point, s)[1]
        if isinstance(jacobian, FinalFailure):
            raise jacobian
        return np.array(jacobian)
