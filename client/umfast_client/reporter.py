"""How long work tells of its progress."""


class Reporter:
    """Says nothing. The command line has a subclass that does."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def begin(self, task: str, total: int | None = None) -> None:
        """A task of `total` runs, or of unknown length, takes over from the one before."""

    def advance(self, runs: int) -> None:
        """That many more runs are done."""

    def step(self, text: str) -> None:
        """A task of unknown length has reached this step."""
