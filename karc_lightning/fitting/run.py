"""One fit from start to end. A Trainer and `model.fit` both drive this."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from karc_lightning._trajectories import Segment, stack_alike
from karc_lightning.fitting.holdout import Holdout, fingerprint, gather_segments
from karc_lightning.fitting.ranks import Ranks, to_device
from karc_lightning.fitting.ridge_search import RidgeSearch, rollout_score
from karc_lightning.fitting.survey import Survey, Surveyor, merge_surveys
from karc_lightning.solvers.base import Accumulator, RidgeTooSmallError

if TYPE_CHECKING:
    from karc_lightning.models.forecaster import Forecaster, Readout

_MOST_VALIDATION_STARTS = 64
_RELATIVE_RIDGE_WITHOUT_VALIDATION = 1e-8


class FitRun:
    """Surveys the data on creation. Then, for each stage of the model: `add` every batch, and `finish_pass`.

    Args:
        model: Its fit is replaced.
        batches: This rank's training segments, read once for the survey.
        validation: This rank's validation rollouts, or None to hold out the end of the training data.
        ranks: The processes that share the fit.
        progress: A `progress()` to resume from.
    """

    def __init__(
        self,
        model: "Forecaster",
        batches: Iterable[list[Segment]],
        validation: Iterable[list[Segment]] | None,
        ranks: Ranks,
        progress: dict[str, Any] | None = None,
    ) -> None:
        self._model, self._ranks = model, ranks
        self._searches = model.hparams["ridge"] == "auto"
        self._holdout = Holdout(model.history_length)
        self._holds_out = self._searches and validation is None
        self.n_batches = 0
        self._is_consistent = True
        survey = self._survey(batches)
        self._rollouts = self._validation_rollouts(validation, survey) if self._searches else []
        self.holdout_forecasts: list[tuple[Tensor, Tensor]] = []
        """Forecasts of the held-out tail and their truth, made before the tail went back into the fit."""
        if progress is None:
            # Ranks may have unlike free memory, and must agree on the solver.
            model._start_fit(ranks.on_first(lambda: model._plan_fit(survey)))
        else:
            self._check_resumable(progress, survey)
        self._start_pass()
        if progress is not None:
            mine = to_device(progress["ranks"][ranks.rank], ranks.device)
            self._accumulator.merge(mine["accumulator"])
            self._added.update(mine["added"])
            self._skip.update(mine["added"])

    def _survey(self, batches: Iterable[list[Segment]]) -> Survey:
        surveyor = Surveyor(self._model.history_length, self._model._images, self._model._side_coordinates)
        for segments in batches:
            self.n_batches += 1
            surveyor.add(segments)
            if self._holds_out:
                self._holdout.watch(segments)
        gathered = self._ranks.gather(vars(surveyor.survey) if surveyor.survey else {})
        survey = merge_surveys(Survey(**fields) for fields in gathered if fields)
        if survey is None:
            raise ValueError("The training data is empty. Give at least one segment of a trajectory.")
        return survey

    def _validation_rollouts(self, validation: Iterable[list[Segment]] | None, survey: Survey) -> list[Segment]:
        steps = self._model.hparams.get("validation_steps")
        if validation is None:
            self._holdout.decide(self._ranks)
            return self._holdout.rollouts(steps)
        rollouts: list[Segment] = []
        for segments in validation:
            rollouts += [segment[: steps and self._model.history_length + steps] for segment in segments]
            if len(rollouts) >= _MOST_VALIDATION_STARTS:
                break
        for rollout in rollouts:
            survey.check_alike(rollout, "The validation data")
        return gather_segments(rollouts, self._ranks)[:_MOST_VALIDATION_STARTS]

    def _check_resumable(self, progress: dict[str, Any], survey: Survey) -> None:
        if len(progress["ranks"]) != self._ranks.size:
            raise ValueError(
                f"This checkpoint was written midway by {len(progress['ranks'])} processes. Resume it with as many, "
                f"not {self._ranks.size}, or fit again without ckpt_path."
            )
        before = self._model._survey
        if before.n_samples != survey.n_samples or not torch.equal(before.high, survey.high):
            raise self._data_changed()

    @staticmethod
    def _data_changed() -> ValueError:
        return ValueError(
            "The training segments differ from those this checkpoint was accumulating. Resume with the same data and "
            "loader settings, or fit again without ckpt_path."
        )

    @property
    def _is_last_stage(self) -> bool:
        return len(self._model._stages) + 1 == self._model.n_passes

    def _start_pass(self) -> None:
        self._accumulator = self._model._new_accumulator()
        self._cuts = dict(self._holdout.cuts)
        self._held: list[Segment] = []
        self._added: Counter[str] = Counter()
        self._skip: Counter[str] = Counter()
        self.batches_in_pass = 0

    def progress(self) -> dict[str, Any]:
        """What resuming needs, from all ranks. After an interruption inside a batch, the pass starts over."""
        mine = {"accumulator": self._accumulator.state(), "added": dict(self._added)}
        return {"ranks": self._ranks.gather(mine if self._is_consistent else {"accumulator": {}, "added": {}})}

    def complete(self, batches: Callable[[], Iterable[list[Segment]]]) -> None:
        """Run all the passes that remain."""
        while not self._model.is_fitted:
            for segments in batches():
                self.add(segments)
            self.finish_pass()

    def add(self, segments: list[Segment]) -> None:
        """Accumulate a batch, less what is held out and what a resumed run already has."""
        fresh = []
        for segment in segments:
            name = fingerprint(segment)
            if name in self._cuts:
                cut = self._cuts.pop(name)
                self._held.append(segment[cut:])
                segment = segment[: cut + self._model.history_length]
            if self._skip[name] > 0:
                self._skip[name] -= 1
            else:
                fresh.append((name, segment))
        self._is_consistent = False
        self._model._add_segments(self._accumulator, [segment for _, segment in fresh])
        self._added.update(name for name, _ in fresh)
        self._is_consistent = True
        self.batches_in_pass += 1

    def finish_pass(self) -> None:
        """Merge the ranks' shares and solve this stage."""
        if any(self._ranks.gather(self.batches_in_pass >= self.n_batches and self._skip.total() > 0)):
            raise self._data_changed()
        self._is_consistent = False
        held = gather_segments(self._held, self._ranks)
        self._ranks.merge_into_first(self._accumulator)
        if self._ranks.rank == 0 and self._is_last_stage:
            self._model._statistics = self._accumulator  # Before solving, so that a λ that fails loses nothing.
        readout, ridge, scores, self.holdout_forecasts = self._ranks.on_first(lambda: self._solve(held))
        self._model._add_stage(readout, ridge, scores)
        if not self._model.is_fitted:
            self._start_pass()
        self._is_consistent = True

    def _forecasts(self, readout: "Readout") -> list[tuple[Tensor, Tensor]]:
        model, length = self._model, self._model.history_length
        return [
            (model._forecast(states[:, :length], states.shape[1] - length, inputs, readout), states[:, length:])
            for states, inputs in stack_alike(self._rollouts)
        ]

    def _score(self, readout: "Readout") -> float:
        survey = self._model._survey
        spread = ((survey.high - survey.low) / 4).square().mean().sqrt().clamp(min=1e-150)
        return float(torch.cat([rollout_score(*pair, spread) for pair in self._forecasts(readout)]).mean())

    def _solve(self, held: list[Segment]) -> tuple["Readout", float, dict[float, float], list[tuple[Tensor, Tensor]]]:
        model, accumulator = self._model, self._accumulator
        if not self._searches:
            return model._solve(accumulator, model.hparams["ridge"]), model.hparams["ridge"], {}, []
        if not self._rollouts or not accumulator.state():
            model._add_segments(accumulator, held)
            return *self._solve_at_least(accumulator, _RELATIVE_RIDGE_WITHOUT_VALIDATION * accumulator.scale()), {}, []
        search = RidgeSearch(accumulator, lambda ridge: model._solve(accumulator, ridge), self._score)
        ridge, readout = search.run()
        forecasts = []
        # Earlier stages leave the tail out, or it would flatter the later stages' search.
        if held and self._is_last_stage:
            forecasts = self._forecasts(readout)
            model._add_segments(accumulator, held)
            readout, ridge = self._solve_at_least(accumulator, ridge)
        return readout, ridge, search.scores, forecasts

    def _solve_at_least(self, accumulator: Accumulator, ridge: float) -> tuple["Readout", float]:
        for _ in range(30):
            try:
                return self._model._solve(accumulator, ridge), ridge
            except RidgeTooSmallError:
                ridge = max(10 * ridge, 1e-30)
        raise RidgeTooSmallError(ridge)
