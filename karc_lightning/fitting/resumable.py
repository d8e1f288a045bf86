"""The solves that follow the closed-form pass, made a few at a time."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from karc_lightning._trajectories import Segment
from karc_lightning.evaluation.score import Score
from karc_lightning.fitting.method import KeepGoing, Method, Passes, Readout, Scoring
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.refinement import Estimate, Refinement
from karc_lightning.fitting.survey import Survey

SOLVES_WITH_MORE_DATA = 3


def up_to(count: int) -> KeepGoing:
    return lambda solves: solves < count


class Refinable(Method):
    """A method whose readout is a map that `Refinement` can improve."""

    settings: Any

    @property
    @abstractmethod
    def ratios(self) -> tuple[float, ...]:
        """Of process to measurement noise, at which to refine."""

    @abstractmethod
    def scaled(self, passes: Passes) -> Callable[[], Iterator[Segment]]:
        """The `passes` as the map reads them."""

    @abstractmethod
    def as_readout(self, estimate: Estimate) -> Readout: ...

    @abstractmethod
    def refinement(
        self, readout: Readout, ridge: float, passes: Passes, judge: Scoring | None, ranks: Ranks
    ) -> Refinement: ...

    def validator(self, judge: Scoring | None) -> Callable[[Estimate], Score] | None:
        if judge is None:
            return None
        return lambda estimate: judge(partial(self.forecast, last_stage=self.as_readout(estimate)))

    def extend(self, passes: Passes, survey: Survey, ridge: float, keep_going: KeepGoing | None = None) -> None:
        """Fit the data of `survey`, without validation, from the present weights. The scaling and the filter stay."""
        self.take_survey(survey)
        readout = self.stages[0]
        if "solver" in readout:
            refinement = self.refinement(readout, ridge, passes, None, Ranks(self.device))
            solved_at, damping, is_sparse = readout["solver"].tolist()
            start = replace(refinement.given, solved_at=solved_at, damping=damping, is_sparse=bool(is_sparse))
            model = refinement.extend(start, keep_going or up_to(SOLVES_WITH_MORE_DATA)).model
            readout = readout | model.stored
        else:
            accumulator = self.new_accumulator()
            for segments in passes():
                self.add_segments(accumulator, segments)
            readout = self.solve(accumulator, ridge)
        self.add_stage(readout, ridge, self.ridge_scores)


class Refining:
    """The refinement of one fit. Each pair of arguments is without and then with what `judge` holds out."""

    def __init__(
        self,
        method: Refinable,
        readouts: tuple[Readout, Readout],
        ridge: float,
        passes: tuple[Passes, Passes],
        judge: Scoring | None,
        ranks: Ranks,
    ) -> None:
        self._method, self._readouts, self._passes = method, readouts, passes
        self._ridge, self._judge, self._ranks = ridge, judge, ranks
        self._steps: Iterator[None] | None = None
        self.solves, self.is_finished = 0, False

    @cached_property
    def _refinement(self) -> Refinement:
        return self._method.refinement(self._readouts[0], self._ridge, self._passes[0], self._judge, self._ranks)

    def take(self, passes: Passes) -> None:
        """Go on from the best readout so far, on other data."""
        self._passes, self.is_finished = (passes, passes), False
        if self._steps is not None:
            refinement = self._refinement
            refinement.segments = self._method.scaled(passes)
            self._steps = refinement.polish(refinement.best) if self.solves else refinement.run(self._method.ratios)

    def advance(self, keep_going: KeepGoing | None = None) -> Readout:
        """The best readout after solving while `keep_going`; without it, the final one after `max_solves` in all."""
        method, settings, first = self._method, self._method.settings, self.solves
        if keep_going is None and not settings.max_solves and not first:
            self.is_finished = True
            return self._readouts[1]
        refinement, wanted = self._refinement, keep_going or up_to(settings.max_solves - first)
        self._steps = self._steps or refinement.run(method.ratios)
        self.is_finished |= not method.is_refined
        while not self.is_finished and wanted(self.solves - first):
            self.is_finished, self.solves = next(self._steps, True) is True, refinement.solves
        self.is_finished |= keep_going is None
        best = refinement.settle(filtered=settings.filtered)
        if best.solved_at is None:
            return method.as_readout(best) | self._readouts[1]
        if self.is_finished and self._passes[0] is not self._passes[1]:
            refinement.segments = method.scaled(self._passes[1])
            best = refinement.extend(best, up_to(SOLVES_WITH_MORE_DATA))
        return method.as_readout(best)
