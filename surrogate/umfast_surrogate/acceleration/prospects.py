"""Whether more learning can still bring the emulators within the tolerance."""

from collections import defaultdict

import numpy as np

_TESTS = 30  # The median of so many misses is one point of the trend.
_FEWEST_RUNS = 150  # Until then, the errors of different fits scatter too much to show a trend.
_FEWEST_SURE = 0.1  # Learning pays if it has lately given this many answers for each run.
_HOPELESS = 0.5  # With a median miss of this many tolerances, far fewer than 99 % of the answers would hold.


class Prospects:
    """It follows the best expert's misses, in tolerances, as the runs grow towards the `most` that are used.

    While they `are_hopeless`, learning rests but for a short trial at each doubling of the runs, since a sampler may
    yet settle down.
    """

    def __init__(self, most: int) -> None:
        self.are_hopeless = False
        self.rests_until = 0
        self.sure_answers = 0
        self._most = most
        self._misses: dict[str, list[float]] = defaultdict(list)
        self._trend: list[tuple[int, float, int]] = []

    def add(self, runs: int, expert: str, miss: float) -> None:
        """Record an expert's test on the latest of so many runs."""
        self._misses[expert].append(miss)
        if len(self._misses[expert]) > _TESTS:
            best = min(float(np.median(own)) for own in self._misses.values() if 2 * len(own) > _TESTS)
            self._trend.append((runs, float(np.clip(best, 1e-9, 1e9)), self.sure_answers))
            self._trend = [point for point in self._trend if 4 * point[0] >= runs]
            self._misses.clear()
            self._judge(runs)

    def _judge(self, runs: int) -> None:
        """Forecast the miss at the most runs, by the power law that it has followed."""
        counts, misses, sure = np.transpose(self._trend)
        if runs < _FEWEST_RUNS or counts[0] > runs / 2:
            return
        power = min(np.polyfit(np.log(counts), np.log(misses), 1)[0], 0.0)
        forecast = misses[-2:].min() * max(self._most / runs, 2.0) ** power
        # Beside a jump, most misses are small and yet no answer is sure. That shows once the most runs are in use.
        will_not_improve = forecast > _HOPELESS or runs >= self._most
        self.are_hopeless = bool(will_not_improve and sure[-1] - sure[0] < _FEWEST_SURE * (runs - counts[0]))
        self.rests_until = 2 * runs if self.are_hopeless else 0
