"""A refined candidate, whose solves the search hands out a few at a time; and fitting a winner again on more data."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from karc_lightning._trajectories import Segment, Trajectories
from karc_lightning.evaluation.score import Judge
from karc_lightning.fitting.method import Passes
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.run import survey_data
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.windowed import WindowedKARC


def _passes(data: Trajectories, method: WindowedKARC) -> Passes:
    spans = data.segments(method.history_length)

    def read() -> Iterator[list[Segment]]:
        return ([data.read(*span).to(method.device)] for span in spans)

    return read


def compile_loops(*, refined: bool) -> None:
    """Run the compiled loops once, so that a trial's time is not that of compiling them."""
    options: Any = {"refine_steps": 8, "filtered": True, "max_solves": 1} if refined else {}
    series = np.sin(np.arange(24.0))
    KARC("monomial", 1, 1, 1, 1.0, **options).fit(series).forecast(series, 1)


class Refining:
    """Takes over a `model` that was fitted on `data` with `max_solves=0`, and keeps its best readout in it."""

    def __init__(self, model: KARC, data: Trajectories, judge: Judge) -> None:
        assert isinstance(model._method, WindowedKARC)
        self.model, self._method, self.data = model, model._method, data
        readout, passes = self._method.stages[0], _passes(data, self._method)
        self._refinement = self._method.refinement(
            readout, model.fitted_ridge, passes, judge, Ranks(self._method.device)
        )
        self._solves = self._refinement.run(self._method.ratios)
        self.has_converged = False

    def take_more(self, data: Trajectories) -> None:
        """Go on from the best readout so far, on `data`."""
        self.data, refinement, passes = data, self._refinement, _passes(data, self._method)
        refinement.segments = self._method.scaled(passes)
        self._solves, self.has_converged = refinement.polish(refinement.best), False

    @torch.no_grad()
    def advance(self, has_time: Callable[[int], bool]) -> None:
        """Solve for as long as `has_time`, which is told how many solves this call has made."""
        refinement, method, first = self._refinement, self._method, self._refinement.solves
        while not self.has_converged and has_time(refinement.solves - first):
            self.has_converged = next(self._solves, True) is True
        best = refinement.settle(filtered=method.settings.filtered)
        method.add_stage(method.as_readout(best), self.model.fitted_ridge, method.ridge_scores)
        self.model.hparams["max_solves"] = max(1, refinement.solves)


@torch.no_grad()
def refit(model: KARC, data: Trajectories, **changes: Any) -> KARC:
    """A model like the fitted `model`, but for `changes` to its settings, on other `data`."""
    data = data.select(data.spans, longer_than=model.history_length)
    samples = sum(data.lengths) - len(data.lengths) * model.history_length
    ridge = model.fitted_ridge * samples / model.n_samples  # λ stands beside a sum over the samples.
    if isinstance(model._method, WindowedKARC) and model._method.is_refined:
        # Starting over would lose the solves that were made.
        extended = copy.deepcopy(model)
        method, extended.attachments = extended._method, {}
        assert isinstance(method, WindowedKARC)
        passes = _passes(data, method)
        method.extend(passes, survey_data(method, passes(), Ranks(method.device))[0], ridge)
        return extended
    if model.n_passes == 1:  # Stages each have a λ of their own, which only "auto" finds again.
        changes["ridge"] = ridge
    return KARC(**{**model.hparams, **changes}).to(model.device).fit(data)
