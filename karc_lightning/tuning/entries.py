"""A candidate in the race: its fits on the folds, what they cost, and the held-out forecasts that they leave."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from karc_lightning._trajectories import Span
from karc_lightning.evaluation.backtest import Backtest, Fold
from karc_lightning.evaluation.holdout import n_frames
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, quietly
from karc_lightning.evaluation.score import Score
from karc_lightning.models.fitting import Fitting
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.cost import Cost
from karc_lightning.tuning.budget import Budget
from karc_lightning.tuning.candidates import Candidate
from karc_lightning.tuning.selection import Standing

FEWEST_SOLVES = 6
_SAMPLE_PIECE, _GOLDEN_RATIO = 2000, (1 + 5**0.5) / 2
_GAINING = 0.02
_OVERHEAD = 0.005


@dataclass
class Trial:
    """One turn of a candidate in the race. `settings` are the arguments of `KARC`, and `number` counts from 1."""

    number: int
    candidate: Candidate
    settings: dict[str, Any]
    n_features: int
    score: Score
    seconds: float
    is_best: bool
    diverges: bool = field(default=False, init=False)
    """In a free run over the held-out data. It is found out only for a trial that leads its row of the portfolio."""
    _standing: Standing = field(init=False, repr=False)
    _entry: "Entry | None" = field(default=None, init=False, repr=False)


def _is_sampled(fold: Fold, frames: int) -> bool:
    """Whether `frames` are clearly fewer than the fold has. A fit on nearly all of them takes them all."""
    return 1.3 * frames < n_frames(fold.fit)


def _sample(fold: Fold, frames: int) -> dict[str, Any]:
    """The arguments of a fit on about `frames` of the fold's training frames, spread over the record."""
    if not _is_sampled(fold, frames):
        return {"data": fold.train, "held_out": fold.masked}
    data = fold.train.around(fold.masked, 0)
    pieces = [
        Span(index, start, min(start + _SAMPLE_PIECE, length))
        for index, length in enumerate(data.lengths)
        for start in range(0, length, _SAMPLE_PIECE)
    ]
    # Steps of the golden ratio spread evenly, and fall in with no period that the record may have.
    order = sorted(range(len(pieces)), key=lambda at: at * _GOLDEN_RATIO % 1)
    kept = [pieces[at] for at in sorted(order[: math.ceil(len(pieces) * frames / n_frames(pieces))])]
    return {"data": data.select(kept, longer_than=fold.judge.rollouts.lead_in), "held_out": None}


class Entry:
    """`cost` is that of one fold's fit on `frames` frames. A refined candidate starts on a sample of long data."""

    def __init__(
        self, candidate: Candidate, settings: dict[str, Any], cost: Cost, frames: int, backtest: Backtest
    ) -> None:
        self.candidate, self.settings, self.cost, self.frames = candidate, settings, cost, frames
        self._backtest, self.moves = backtest, list(candidate.moves)
        self.kind = candidate.family if candidate.refined else candidate.family + cost.solver
        self._starts = len(backtest.folds[0].judge.rollouts)
        self.scoring = cost.rollout(self._starts, backtest.horizon) + _OVERHEAD
        self.fits: list[Fitting] = []
        self.forecasts: list[list[Tensor]] = []
        self.scores: list[Score] = []
        self.diverges, self.solve_seconds, self.spent = False, 0.0, 0.0
        self.gain = 0.0
        """The most that an unfinished fold's loss fell in the last turn."""

    @property
    def models(self) -> list[Any]:
        return [fit.model for fit in self.fits]

    @property
    def standing(self) -> Standing:
        size = self.cost.n_parameters * (self.settings.get("substeps", 1) if "readout" in self.settings else 1)
        is_bounded = self.settings["basis"] != "monomial" or self.settings.get("clip", False)
        saturates = is_bounded and self._backtest.n_inputs > 0
        value, is_linear = Score.pooled(self.scores).value, not is_bounded and self.settings["order"] == 1
        return Standing(self.candidate.name, value, len(self.fits), size, self.diverges, saturates, is_linear)

    @property
    def is_gaining(self) -> bool:
        return self.gain > _GAINING

    @property
    def is_finished(self) -> bool:
        return all(fit.is_finished for fit in self.fits)

    @property
    def has_more_data(self) -> bool:
        return self.candidate.refined and _is_sampled(self._backtest.folds[0], self.frames)

    def nominal(self, solves: int = FEWEST_SOLVES) -> float:
        """The cost model's seconds for one more fold."""
        return self.cost.fit(self.settings, self._starts) + self.scoring + solves * self.cost.refining

    def add_fold(self, budget: Budget, seed: int, seconds: float, reserve: float) -> None:
        """Fit the next fold, with up to `seconds` in all for a refined model."""
        began, until, fold = budget.clock(), budget.used + seconds, self._backtest.folds[len(self.fits)]
        model, sample = KARC(**self.settings).to(fold.judge.rollouts.states.device), _sample(fold, self.frames)
        fit = model.start_fit(
            sample["data"],
            fold.judge if self.candidate.refined else fold.judge.rollouts.reduced(count=ENOUGH_STARTS),
            held_out=sample["held_out"],
            seed=seed + len(self.fits),
        )
        self.fits.append(fit)
        self.forecasts.append([])
        self.scores.append(Score.of(fold.judge.rollouts.states.new_full((1, 1), math.inf), fixed_horizon=True))
        self._advance(len(self.fits) - 1, budget, until - self.nominal(0) * budget.repeatable, reserve)
        budget.observe(self.kind, nominal=self.nominal(fit.solves), taken=budget.clock() - began)
        budget.nominal -= fit.solves * self.cost.refining  # They were counted as they were made.

    def advance(self, budget: Budget, seconds: float, reserve: float) -> None:
        """Share `seconds` of further solves between the folds."""
        until, self.gain = budget.used + seconds, 0.0
        waiting = [at for at, fit in enumerate(self.fits) if not fit.is_finished]
        for done, at in enumerate(waiting):
            self._advance(at, budget, budget.used + (until - budget.used) / (len(waiting) - done), reserve)

    def _advance(self, at: int, budget: Budget, until: float, reserve: float) -> None:
        fit, judge, began = self.fits[at], self._backtest.folds[at].judge, budget.clock()

        def keep_going(solves: int) -> bool:
            budget.nominal += self.cost.refining * (solves > 0)
            self.solve_seconds = (budget.clock() - began) / solves if solves else self.solve_seconds
            return (budget.used < until or solves < 2) and budget.left > reserve + 3 * self.solve_seconds

        used = budget.used
        fit.advance(keep_going)
        self.spent += budget.used - used
        self.forecasts[at], before = judge.forecasts(quietly(fit.model)), self.scores[at].value
        self.scores[at] = judge.score(self.forecasts[at])
        self.gain = self.gain if fit.is_finished else max(self.gain, before - self.scores[at].value)

    def take_more_data(self, frames: int, cost: Cost) -> None:
        self.frames, self.cost, self.gain = frames, cost, math.inf
        for fit, fold in zip(self.fits, self._backtest.folds, strict=False):
            fit.extend(**_sample(fold, frames))

    def check_divergence(self) -> None:
        folds = zip(self.models, self._backtest.folds, self.forecasts, strict=False)
        self.diverges = any(fold.judge.diverges(quietly(model), runs) for model, fold, runs in folds)
