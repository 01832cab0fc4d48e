"""Where a job's result and runs are kept, and how it reports."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from .reporter import Reporter

MAX_FAILURES = 0.4  # A fit learns where a model fails, so only one that fails nearly as often as not is stopped.


@dataclass(frozen=True)
class JobSettings:
    """With `save_to`, the result is written there, and runs are journalled beside it or in the folder `journal`.

    With `reuse`, the runs of a journal are taken up although the model has changed. `max_failures` is the share of a
    batch that may be without a result, unless the strategy explores.
    """

    reporter: Reporter = field(default_factory=Reporter)
    save_to: str | PathLike[str] | None = None
    journal: str | PathLike[str] | None = None
    reuse: bool = False
    max_failures: float = MAX_FAILURES

    @property
    def stem(self) -> Path | None:
        """What journals are named after: the result's file, or its name in another folder."""
        if self.save_to is None:
            return None
        return Path(self.save_to) if self.journal is None else Path(self.journal, Path(self.save_to).name)
