"""Finished runs, stored in SQLite as they arrive. See docs/files.md."""

import hashlib
import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike

from .faults import SourceLost

FORMAT_VERSION = 1
_APPLICATION = 0x756D6661  # "umfa"
_FLUSH_INTERVAL = 0.2  # seconds: commits survive a killed process at once, and a power cut after this
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (
    stream TEXT, position INTEGER, point BLOB, value BLOB, jacobian BLOB, PRIMARY KEY (stream, position)
);
COMMIT;
"""
Run = tuple[int, Array, Array, Array]  # position, point, value, Jacobian; the last two flat, and maybe empty


def journal_path(output: PathLike, job: dict[str, Any], generation: int = 0) -> Path:
    """Each job has a file of its own beside the output, so that none is mixed with or replaces another."""
    digest = hashlib.sha256(json.dumps([job, generation], sort_keys=True).encode()).hexdigest()
    return Path(f"{output}.{digest[:8]}.journal")


class Journal:
    """One process holds it at a time. Callers serialise their threads."""

    def __init__(self, path: Path, job: dict[str, Any]) -> None:
        self.path, self._flushed = path, 0.0
        with self._guarded():
            self._db = sqlite3.connect(path, timeout=0.5, check_same_thread=False)
        try:
            with self._guarded():
                self._open(json.dumps(job, sort_keys=True))
        except UmfastError:
            self._db.close()
            raise

    def _open(self, job: str) -> None:
        # An exclusive lock lets the write-ahead log work without shared memory, as on a network disk.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        kind, version = (self._db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version"))
        new = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not new and kind == _APPLICATION and version > FORMAT_VERSION:
            raise UmfastError(f"The journal {self.path} is from a newer umfast. Upgrade umfast.")
        if not new and (kind != _APPLICATION or self.fact("job") not in (None, job)):
            raise UmfastError(f"{self.path} is not the journal of this model, config and design. Move it away.")
        self._db.execute("PRAGMA journal_mode = WAL")
        if new:
            self._db.executescript(_SCHEMA)
        with self._db:  # a write, so it also takes the lock
            self._db.execute("INSERT OR IGNORE INTO facts VALUES ('job', ?)", (job,))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            fix = "Runs stored so far are safe: make room on the disk and repeat the command"
            if "locked" in str(error):
                fix = "Another fit is using it"
            elif not isinstance(error, sqlite3.OperationalError):
                fix = "Move the file away to start afresh"
            raise SourceLost(f"Cannot use the journal {self.path}: {error}. {fix}.") from None

    def fact(self, key: str) -> str | None:
        with self._guarded():
            row = self._db.execute("SELECT value FROM facts WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def set_fact(self, key: str, value: str) -> None:
        with self._guarded(), self._db:
            self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (key, value))

    def __len__(self) -> int:
        with self._guarded():
            return int(self._db.execute("SELECT count(*) FROM runs").fetchone()[0])

    def runs(self, stream: str, start: int, stop: int) -> Iterator[Run]:
        query = "SELECT position, point, value, jacobian FROM runs WHERE stream = ? AND position >= ? AND position < ?"
        with self._guarded():
            for position, *blobs in self._db.execute(query, (stream, start, stop)):
                point, value, jacobian = (np.frombuffer(blob, "<f8", len(blob) // 8) for blob in blobs)
                yield position, point, value, jacobian

    def store(self, stream: str, runs: list[Run]) -> None:
        rows = [(stream, k, *(np.asarray(array, "<f8").tobytes() for array in arrays)) for k, *arrays in runs]
        flush = time.monotonic() - self._flushed > _FLUSH_INTERVAL
        with self._guarded():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
            with self._db:
                self._db.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", rows)
        if flush:
            self._flushed = time.monotonic()

    def forget_jacobians(self) -> None:
        """The values stay."""
        with self._guarded(), self._db:
            self._db.execute("UPDATE runs SET jacobian = x''")

    def close(self) -> None:
        self._db.close()
