"""The solves that follow the closed-form pass, made a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from karc_lightning.evaluation.score import Judge
from karc_lightning.fitting.method import KeepGoing, Passes, Readout
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.refinement import Refinement

SOLVES_WITH_MORE_DATA = 3


def up_to(count: int) -> KeepGoing:
    return lambda solves: solves < count


def extend_fit(method: Any, passes: Passes, ridge: float, keep_going: KeepGoing | None) -> None:
    """Fit a refined `method` to other data, without validation, from its weights. The scaling and the filter stay."""
    readout = method.stages[0]
    if "solver" in readout:
        refinement = method.refinement(readout, ridge, passes, None, Ranks(method.device))
        solved_at, damping, is_sparse = readout["solver"].tolist()
        start = replace(refinement.given, solved_at=solved_at, damping=damping, is_sparse=bool(is_sparse))
        readout = readout | refinement.extend(start, keep_going or up_to(SOLVES_WITH_MORE_DATA)).model.stored
    else:
        accumulator = method.new_accumulator()
        for segments in passes():
            method.add_segments(accumulator, segments)
        readout = method.solve(accumulator, ridge)
    method.add_stage(readout, ridge, method.ridge_scores)


@dataclass
class Refining:
    """The refinement of a `WindowedKARC`'s fit. Each pair is without and then with what `judge` holds out."""

    method: Any
    readouts: tuple[Readout, Readout]
    ridge: float
    passes: tuple[Passes, Passes]
    judge: Judge | None
    ranks: Ranks
    solves: int = 0
    is_finished: bool = False
    _steps: Iterator[None] | None = None

    @cached_property
    def _refinement(self) -> Refinement:
        return self.method.refinement(self.readouts[0], self.ridge, self.passes[0], self.judge, self.ranks)

    def take(self, passes: Passes) -> None:
        """Go on from the best readout so far, on other data."""
        self.passes, self.is_finished = (passes, passes), False
        if self._steps is not None:
            refinement = self._refinement
            refinement.segments = partial(self.method.scaled, passes)
            self._steps = refinement.polish(refinement.best) if self.solves else refinement.run(self.method.ratios)

    def advance(self, keep_going: KeepGoing | None = None) -> Readout:
        """The best readout after solving while `keep_going`; without it, the final one after `max_solves` in all."""
        method, settings, first = self.method, self.method.settings, self.solves
        if keep_going is None and not settings.max_solves and not first:
            self.is_finished = True
            return self.readouts[1]
        refinement, wanted = self._refinement, keep_going or up_to(settings.max_solves - first)
        self._steps = self._steps or refinement.run(method.ratios)
        self.is_finished |= not settings.is_refined
        while not self.is_finished and wanted(self.solves - first):
            self.is_finished, self.solves = next(self._steps, True) is True, refinement.solves
        self.is_finished |= keep_going is None
        best = refinement.settle(filtered=settings.filtered)
        if best.solved_at is None:
            return method.as_readout(best) | self.readouts[1]
        if self.is_finished and self.passes[0] is not self.passes[1]:
            refinement.segments = partial(method.scaled, self.passes[1])
            best = refinement.extend(best, up_to(SOLVES_WITH_MORE_DATA))
        return method.as_readout(best)
