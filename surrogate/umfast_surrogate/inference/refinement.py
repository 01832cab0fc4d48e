"""The whole of an inference: search for modes, learn their neighbourhoods, and share the budget between the two."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from ..common import Array
from ..designs import random_stream
from ..learning import Steps
from .exploration import Exploration
from .local.neighbourhood import Neighbourhood
from .search.multistart import NEGLIGIBLE, ModeSearch

# The shares of the budget by which each phase ends. Runs that one does not need go to the next.
_FIRST_CLIMBS = 0.35  # Climbs are begun until here while none has found a likely top,
_CLIMBS_WITHOUT_A_FIT = 0.7  # or until here if chi-squared says that none has. A first climb may go on as long.
_OVERRUN = 0.17  # A climb that has been begun may take this much more.
_FIRST_LEARNING, _LATER_CLIMBS = 0.7, 0.88
_FEWEST_FOR_A_ROUND = 3
_FEW_INPUTS = 2  # In so few, learning a mode costs less than a climb, and shortens the climbs that lead back to it.
_MOST_MODES = 8
_MOST_IDLE = 12  # A phase ends after this many rounds or climbs in a row that needed no new run.


class Refinement:
    """`guesses` are points in the user's units to climb from first."""

    def __init__(self, exploration: Exploration, seed: int, guesses: Array) -> None:
        self.exploration, self.search = exploration, ModeSearch(exploration, seed, guesses)
        self.rng, self._neighbourhoods = random_stream(seed, "inference"), list[Neighbourhood]()

    def _share(self, share: float) -> int:
        return int(share * self.exploration.budget)

    def neighbourhoods(self) -> list[Neighbourhood]:
        """Return one for each mode that may hold mass, the heaviest first. Modes that one covers are merged into it."""
        for part in [part for part in self._neighbourhoods if part.emulator]:
            for mode in list(self.search.modes) if part.mode in self.search.modes else []:
                if mode is not part.mode and part.covers(mode):
                    self.search.merge(mode, into=part.mode)
                    theirs = [other.own_rows for other in self._neighbourhoods if other.mode is mode]
                    part.take_in(np.concatenate([[mode.row], *theirs]))
        parts = [part for part in self._neighbourhoods if part.mode in self.search.modes]
        for mode in self.search.relevant()[:_MOST_MODES]:
            if not any(part.mode is mode for part in parts):
                parts.append(Neighbourhood(self.exploration, mode, self.search.roughness, self.rng))
        self._neighbourhoods = parts
        top = self.search.best.log_mass
        fitted = max((part.log_mass for part in parts if part.emulator), default=-np.inf)
        heavy = [
            part
            for part in parts
            if part.mode.log_mass > top - 3 * NEGLIGIBLE and (not part.emulator or part.log_mass > fitted - NEGLIGIBLE)
        ]
        return sorted(heavy or parts, key=lambda part: -part.mode.log_mass)

    def _learn(self, limit: int, polish: bool) -> Steps[None]:
        """Give the neighbourhoods a round each in turn, until they are adequate, or with `polish` settled."""
        exploration, idle = self.exploration, 0
        for turn in count():
            wanting = [part for part in self.neighbourhoods() if not (part.settled if polish else part.adequate)]
            if not wanting or len(exploration) >= limit or exploration.left < _FEWEST_FOR_A_ROUND or idle > _MOST_IDLE:
                return
            before, share = len(exploration), max(exploration.left // len(wanting), _FEWEST_FOR_A_ROUND)
            yield from wanting[turn % len(wanting)].learn(share)
            if self.search.was_overtaken() and len(exploration) < self._share(_FIRST_LEARNING):
                yield from self.search.climb_once(len(exploration) + self._share(_OVERRUN))
            idle = idle + 1 if len(exploration) == before else 0

    def _climb_until(self, enough: Callable[[], bool], begin_by: int, end_by: int) -> Steps[None]:
        """Begin climbs until the exploration has `begin_by` runs, and cut the last one short at `end_by`."""
        exploration, idle = self.exploration, 0
        while not enough() and len(exploration) < begin_by and idle <= _MOST_IDLE:
            before = len(exploration)
            end = yield from self.search.climb_once(end_by)
            for part in [part for part in self._neighbourhoods if part.mode is end]:
                part.take_in(np.append(self.search.last_start, np.arange(before, len(exploration))))
            idle = idle + 1 if len(exploration) == before else 0

    def _search_further(self, enough: Callable[[], bool], limit: int, polish: bool) -> Steps[None]:
        """Climb until the search has done `enough`, and learn each new mode as it is found."""
        exploration, before = self.exploration, -1
        while not enough() and len(exploration) > before:
            known, before = self._states(), len(exploration)
            news = partial(self._has_news, known, enough)
            yield from self._climb_until(news, limit - exploration.size, limit)
            yield from self._learn(exploration.budget if polish else limit, polish)

    def _states(self) -> list[tuple[Neighbourhood, bool]]:
        return [(part, part.settled) for part in self.neighbourhoods()]

    def _has_news(self, known: list[tuple[Neighbourhood, bool]], enough: Callable[[], bool]) -> bool:
        return self._states() != known or enough()

    def steps(self) -> Steps[None]:
        """Yield the points to run, until the posterior has converged or the budget is spent."""
        exploration, search = self.exploration, self.search
        yield from search.begin()
        if not exploration.possible.any():
            return
        yield from search.climb_once(self._share(_CLIMBS_WITHOUT_A_FIT))
        if exploration.size <= _FEW_INPUTS and search.fits_the_data() is None:
            yield from self._learn(
                min(len(exploration) + self._share(_FIRST_CLIMBS), self._share(_FIRST_LEARNING)), polish=False
            )
        share = _CLIMBS_WITHOUT_A_FIT if search.fits_the_data() is False else _FIRST_CLIMBS
        yield from self._climb_until(search.has_a_candidate, self._share(share), self._share(share + _OVERRUN))
        yield from self._learn(self._share(_FIRST_LEARNING), polish=False)
        if exploration.size > _FEW_INPUTS:
            yield from self._search_further(search.has_climbed_twice, self._share(_FIRST_LEARNING), polish=False)
            yield from search.look_for_mirrors()
        yield from self._search_further(search.is_trusted, self._share(_LATER_CLIMBS), polish=False)
        yield from self._learn(exploration.budget, polish=True)
        yield from self._search_further(search.is_finished, exploration.budget, polish=True)
        if exploration.size <= _FEW_INPUTS:  # The design covers a plane well, so there the scan gets only spare runs.
            yield from search.look_for_mirrors()
            yield from self._search_further(search.is_finished, exploration.budget, polish=True)
