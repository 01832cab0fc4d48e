"""A program's files as they were when a job or a server began, so that every run has the same."""

import shutil
from pathlib import Path

from umfast_surrogate.protocol.calls import BrokenModel
from umfast_surrogate.workers.folders import stamp

from .deck import file_digest
from .description import Program


class Snapshot:
    """It keeps copies in the `folder`. `parts` has a digest of all that the results rest on, by its name in words."""

    def __init__(self, program: Program, folder: Path) -> None:
        self._deck = program.deck
        self._folder = folder
        folder.mkdir()
        self._places = program.deck.copy_files(folder)
        self.parts = program.parts | {
            f"the file {place}": file_digest(folder / place) for place in self._places if place != program.file
        }
        if executable := program.deck.executable:
            self._executable_stamp = stamp(executable)
            self.parts["the program"] = file_digest(executable)

    def require_same_executable(self) -> None:
        """The program itself is run where it lies, so a change to it can only be noticed."""
        executable = self._deck.executable
        if executable is None or stamp(executable) == self._executable_stamp:
            return
        if not executable.is_file() or file_digest(executable) != self.parts["the program"]:
            raise BrokenModel(f"The program {executable.name} has changed since the first run. Start again to use it.")
        self._executable_stamp = stamp(executable)

    def fill(self, folder: Path) -> None:
        shutil.copytree(self._folder, folder, dirs_exist_ok=True)

    def remove_unchanged(self, folder: Path) -> list[Path]:
        """Remove the copies that a run has not written, since one may be an old result. Return their places.

        A file that the description lists by its name is known to be an input, and stays.
        """
        candidates = (place for place in self._places if place not in self._deck.listed_files)
        unchanged = [place for place in candidates if stamp(folder / place) == stamp(self._folder / place)]
        for place in unchanged:
            (folder / place).unlink()
        return unchanged
