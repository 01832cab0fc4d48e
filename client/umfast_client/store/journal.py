"""Finished runs, stored in SQLite as they arrive. See docs/files.md."""

import errno
import glob
import hashlib
import json
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike

from ..faults import SourceLost

FORMAT_VERSION = 2
_APPLICATION = 0x756D6661  # "umfa"
_FLUSH_INTERVAL = 0.2  # seconds: commits survive a killed process at once, and a power cut after this
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (point BLOB NOT NULL, sens TEXT NOT NULL, value BLOB NOT NULL, jacobian BLOB NOT NULL);
CREATE TABLE suspects (point BLOB PRIMARY KEY, strikes INTEGER NOT NULL);
COMMIT;
"""
_RUNS_IN_ORDER = "SELECT point, sens, value, jacobian FROM runs ORDER BY rowid"
# These are the keys of facts.
OUTDATED = "outdated"  # It is set if the model changed while the journal was written, so that its runs are mixed.
MADE_BY = "made by"  # It has the runs' provenance.
PINNED = "source"  # It names the release, if a built-in model made the runs.
USED_AT = "used at"  # It has the time at which a job last took up the journal.
NAMES = "names"  # It has the inputs' SPEC and the outputs' names, for a table of the runs.

WHOLE_JACOBIAN = ""  # This names the Jacobian of the outputs themselves.
_IMPOSSIBLE = "impossible"  # This takes the name's place for a point that the model called impossible.


class StoredRun(NamedTuple):
    """`value` and `jacobian` are flat, and empty where they are not known. `name` says whose Jacobian it is."""

    point: Array
    name: str
    value: Array
    jacobian: Array

    @classmethod
    def impossible(cls, point: Array) -> "StoredRun":
        return cls(point, _IMPOSSIBLE, np.zeros(0), np.zeros(0))

    @property
    def is_impossible(self) -> bool:
        return self.name == _IMPOSSIBLE


Subject = dict[str, Any]  # the model's name, config and sizes


def journal_path(output: PathLike, subject: Subject, generation: int) -> Path:
    """Each model and config has a file of its own beside the output, and a new one whenever the model changes."""
    digest = hashlib.sha256(json.dumps([subject, generation], sort_keys=True).encode()).hexdigest()
    return Path(f"{output}.{digest[:8]}.journal")


def journals_beside(output: PathLike) -> set[Path]:
    """Return the journals of every model and config that are named after this output."""
    return set(map(Path, glob.glob(f"{glob.escape(str(output))}.{'?' * 8}.journal")))


def _blob(array: Array) -> bytes:
    return np.asarray(array, "<f8").tobytes()


def _stored_run(point: bytes, name: str, value: bytes, jacobian: bytes) -> StoredRun:
    first, second, third = (np.frombuffer(blob, "<f8", len(blob) // 8) for blob in (point, value, jacobian))
    return StoredRun(first, name, second, third)


def stored_contents(path: Path) -> tuple[dict[str, Any], list[StoredRun]]:
    """Return the subject, with any names of its inputs and outputs, and the runs in a journal of any version."""
    with closing(sqlite3.connect(path, timeout=0.5)) as db:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        kind, version = _marks(db)
        if kind != _APPLICATION or version > FORMAT_VERSION:
            raise UmfastError(
                f"{path} is not a journal that this umfast can read. Upgrade umfast, if it is a newer one's."
            )
        facts = dict(db.execute("SELECT key, value FROM facts"))
        if version == 1:
            return json.loads(facts["job"]), _runs_of_version_1(db)
        runs = [_stored_run(*row) for row in db.execute(_RUNS_IN_ORDER)]
        return json.loads(facts["subject"]) | {"names": json.loads(facts.get(NAMES, "null"))}, runs


def version_1_runs(path: Path, subject: Subject) -> list[StoredRun]:
    """Return the runs in a journal of version 1, if that is what the file is and they are of this subject.

    Those journals held one design each, in named streams. They are read and never written.
    """
    try:
        with closing(sqlite3.connect(path, timeout=0.5)) as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if _marks(db) != (_APPLICATION, 1):
                return []
            job = json.loads(db.execute("SELECT value FROM facts WHERE key = 'job'").fetchone()[0])
            same = all(job[key] == value for key, value in json.loads(json.dumps(subject)).items())
            return _runs_of_version_1(db) if same else []
    except (sqlite3.Error, LookupError, TypeError, ValueError):
        return []


def _runs_of_version_1(db: sqlite3.Connection) -> list[StoredRun]:
    rows = db.execute("SELECT point, stream, value, jacobian FROM runs ORDER BY rowid").fetchall()
    return [
        _stored_run(
            point,
            stream.removeprefix("adjoints ") if stream.startswith("adjoints ") else WHOLE_JACOBIAN,
            value,
            jacobian,
        )
        for point, stream, value, jacobian in rows
    ]


def _marks(db: sqlite3.Connection) -> tuple[int, ...]:
    return tuple(db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version"))


def _has_locks(folder: Path) -> bool:
    """SQLite reports a file system without locks as a locked file, or as an I/O error."""
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return True
    except OSError as error:
        return error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
    return True


def _remedy(error: sqlite3.Error, folder: Path) -> str:
    code, elsewhere = getattr(error, "sqlite_errorname", ""), "Keep the journal in another folder, with --journal"
    if code.endswith("LOCK") or not _has_locks(folder):
        return f"This file system has no file locks. {elsewhere}"
    if code.startswith("SQLITE_BUSY"):
        return "Another fit is using it"
    if code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_PERM")):
        return f"Its folder is missing or cannot be written. {elsewhere}"
    if code == "SQLITE_FULL":
        return "Runs stored so far are safe: make room on the disk and repeat the command"
    if code.startswith("SQLITE_IOERR"):
        return f"The file system failed, or a quota is used up. Runs stored so far are safe. {elsewhere}"
    return "Move the file away to start afresh"


class Journal:
    """A model's journal file. One process holds it at a time, and callers serialise their threads.

    A write that fails raises SourceLost. If the journal `outlasts_faults`, it keeps the runs in memory instead, and
    writes them with the next that it can. Until then, `fault` says what is wrong.
    """

    def __init__(self, path: Path, subject: Subject) -> None:
        self.path = path
        self.outlasts_faults = False
        self.fault: str | None = None
        self.unwritten: list[StoredRun] = []
        self._flushed = 0.0
        with self._guarded():
            self._db = sqlite3.connect(path, timeout=0.5, check_same_thread=False)
        try:
            with self._guarded():
                self._open(json.dumps(subject, sort_keys=True))
        except UmfastError:
            self._db.close()
            raise

    def _open(self, subject: str) -> None:
        # An exclusive lock lets the write-ahead log work without shared memory, as on a network disk.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        kind, version = _marks(self._db)
        new = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not new and kind == _APPLICATION and version > FORMAT_VERSION:
            raise UmfastError(f"The journal {self.path} is from a newer umfast. Upgrade umfast.")
        if not new and (
            (kind, version) != (_APPLICATION, FORMAT_VERSION) or self.fact("subject") not in (None, subject)
        ):
            raise UmfastError(f"{self.path} is not the journal of this model and config. Move it away.")
        self._db.execute("PRAGMA journal_mode = WAL")
        if new:
            self._db.executescript(_SCHEMA)
        with self._db:  # a write, so it also takes the lock
            self._db.execute("INSERT OR IGNORE INTO facts VALUES ('subject', ?)", (subject,))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise SourceLost(
                f"Cannot use the journal {self.path}: {error}. {_remedy(error, self.path.parent)}."
            ) from None

    def _write(self, statement: str, rows: Sequence[tuple[Any, ...]], flush: bool = False) -> bool:
        """Run a statement for each row, in one transaction. Say whether that worked."""
        try:
            with self._guarded():
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
                with self._db:
                    self._db.executemany(statement, rows)
        except SourceLost as lost:
            if not self.outlasts_faults:
                raise
            self.fault = str(lost)
            return False
        return True

    def fact(self, key: str) -> str | None:
        with self._guarded():
            row = self._db.execute("SELECT value FROM facts WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def set_fact(self, key: str, value: str) -> None:
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", [(key, value)], flush=True)

    def runs(self) -> list[StoredRun]:
        """Return the stored runs in the order of their arrival."""
        with self._guarded():
            return [_stored_run(*row) for row in self._db.execute(_RUNS_IN_ORDER)]

    def store(self, runs: list[StoredRun]) -> None:
        self.unwritten += runs
        rows = [(_blob(point), name, _blob(value), _blob(jacobian)) for point, name, value, jacobian in self.unwritten]
        flush = time.monotonic() - self._flushed > _FLUSH_INTERVAL
        if self._write("INSERT INTO runs VALUES (?, ?, ?, ?)", rows, flush):
            self.unwritten, self.fault = [], None
        if flush:
            self._flushed = time.monotonic()

    def strikes(self) -> dict[bytes, int]:
        with self._guarded():
            return dict(self._db.execute("SELECT point, strikes FROM suspects"))

    def set_strikes(self, point: bytes, strikes: int) -> None:
        if strikes:
            self._write("INSERT OR REPLACE INTO suspects VALUES (?, ?)", [(point, strikes)])
        else:
            self._write("DELETE FROM suspects WHERE point = ?", [(point,)])

    def forget_jacobians(self) -> None:
        """Forget every Jacobian, and keep the values."""
        self._write("UPDATE runs SET jacobian = x''", [()])

    def forget_impossible(self) -> None:
        self._write("DELETE FROM runs WHERE sens = ?", [(_IMPOSSIBLE,)])

    def copy_to(self, path: Path) -> None:
        """Write the whole journal to another file, with the runs that this one could not take."""
        with self._guarded(), closing(sqlite3.connect(path)) as other:
            self._db.backup(other)
        with closing(Journal(path, json.loads(self.fact("subject") or ""))) as copy:
            copy.store(self.unwritten)

    def close(self) -> None:
        self._db.close()
