"""A closed-form model without a Trainer: a `Method`, its checkpoints, and fitting and forecasting with it."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._columns import Names, in_order
from karc_lightning._devices import with_float64
from karc_lightning._trajectories import Segment, Span, Trajectories, as_float64, check_finite, time_at
from karc_lightning.evaluation.rollouts import Rollouts, lead_in_within, scored_starts
from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.fitting.filter import filled
from karc_lightning.fitting.method import LONGEST_RUN, KeepGoing, Method, Passes
from karc_lightning.fitting.ranks import Ranks, to_device
from karc_lightning.fitting.resumable import extend_fit
from karc_lightning.fitting.run import FitRun, survey_data
from karc_lightning.fitting.targets import warn_if_targets
from karc_lightning.models.fitting import Fitting
from karc_lightning.models.scored import ScoredModel
from karc_lightning.solvers.base import Accumulator

_STATISTICS_SAVED_UP_TO_BYTES = 64 * 10**6
_TRENDING_SHARE = 0.5
_MARGIN = 0.01


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Format version 1 kept no column names, and of the data's spread only its range."""
    if state["format_version"] > 1 or "plan" not in state:
        return state
    survey = state["plan"]["survey"]
    low, high = survey["low"], survey["high"]
    added = {"n_segments": survey["n_series"], "mean": (low + high) / 2, "variance": ((high - low) / 4).square()}
    return state | {"plan": state["plan"] | {"survey": survey | added, "names": [None, None]}}


def _alias(path: str) -> Any:
    """A read-only attribute that stands for the one at `path`."""
    return property(attrgetter(path), doc="")


class Forecaster(ScoredModel):
    """A subclass defines `_new_method`, and passes its constructor's arguments as `settings` for checkpoints to store.

    The fit is held outside parameters and buffers, so that it takes any shape on loading, and no `.to()` or precision
    setting rounds it.
    """

    accepts_inputs: ClassVar[bool] = False
    _settings_free_after_fit = ("ridge", "validation_steps", "max_memory_gb", "save_statistics", "clip", "max_solves")

    is_fitted: bool = _alias("_method.is_fitted")
    column_names: Names = _alias("_method.names")
    state_shape: tuple[int, ...] = _alias("_fitted.survey.state_shape")
    n_inputs: int = _alias("_fitted.survey.n_inputs")
    """How many known inputs the fitted model takes."""
    training_ranges: Tensor = _alias("_fitted.yardstick.width")
    """`(*state)`: the range that each value's column spanned in the training data."""
    n_passes: int = _alias("_method.n_passes")
    """Passes over the data: one for each stage."""
    n_features: int = _alias("_fitted.n_features")
    """Columns of the last stage's regression (on a grid, of each one), the constant included."""
    n_parameters: int = _alias("_fitted.n_fitted_values")
    """How many numbers were fitted."""
    n_samples: int = _alias("_fitted.survey.n_samples")
    """The number of training targets, symmetric images included."""
    ridge_scores: dict[float, float] = _alias("_method.ridge_scores")
    """The validation score of each λ that `ridge="auto"` tried for the last stage; lower is better."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        # DDP refuses a module without a trainable parameter.
        self._anchor = torch.nn.Parameter(torch.empty(0))
        self._method = self._new_method()

    def _new_method(self) -> Method:
        """An unfitted method with the model's present settings."""
        raise NotImplementedError

    @property
    def _fitted(self) -> Method:
        self._require_fit()
        return self._method

    @property
    def _compute_device(self) -> torch.device:
        return with_float64(self._anchor.device)

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return self._method.history_length

    @property
    def lead_in(self) -> int:
        return self._method.lead_in

    @property
    def fitted_ridge(self) -> float:
        """The λ of the last stage."""
        return self._fitted.ridges[-1]

    def get_extra_state(self) -> dict[str, Any]:
        wanted, statistics = self.hparams.get("save_statistics"), self._method.statistics
        if wanted is None and statistics is not None:
            wanted = statistics.state_bytes() <= _STATISTICS_SAVED_UP_TO_BYTES
        return super().get_extra_state() | self._method.state(with_statistics=bool(wanted))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self._method.restore(_upgraded(state), self._compute_device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self._compute_device != self._method.device:
            self._method.restore(self._method.state(with_statistics=True), self._compute_device)
            self.attachments = to_device(self.attachments, self._compute_device)
        return self

    # Fitting.

    def _read(self, data: Trajectories, spans: list[Span], lead_in: int = 0) -> Iterator[list[Segment]]:
        return ([replace(data.read(*span), lead_in=lead_in).to(self._compute_device)] for span in spans)

    def _passes(
        self, data: Trajectories, method: Method, held_out: list[Span] | None = None, *, as_gaps: bool = False
    ) -> Passes:
        if held_out:
            data = data.with_gaps(held_out) if as_gaps else data.around(held_out, method.history_length)
        spans = data.segments(method.history_length, LONGEST_RUN if as_gaps else None)
        return lambda: self._read(data, spans)

    def _start_run(self, batches: Passes, validation: Any, ranks: Ranks, names: Names, seed: int = 0) -> FitRun:
        # A new method, so that data which is refused leaves the last fit as it was.
        method = self._new_method()
        method.device, method.seed = self._compute_device, seed
        run = FitRun(method, batches, validation, ranks, names)
        self._method, self.attachments = method, {}
        return run

    def fit(self, train: Any, val: Any = None, *, inputs: Any = None, val_inputs: Any = None) -> Self:
        """Fit as `Trainer().fit(self, TrajectoryDataModule(train, val))` does, but silently and writing no files.

        The model makes its own targets from `train`. `val` is other data of the same kind, on which λ is chosen.
        """
        self.start_fit(train, val, inputs=inputs, val_inputs=val_inputs).advance()
        return self

    @torch.no_grad()
    def start_fit(
        self,
        train: Any,
        val: Any = None,
        *,
        inputs: Any = None,
        val_inputs: Any = None,
        held_out: list[Span] | None = None,
        seed: int = 0,
    ) -> Fitting:
        """Make the closed-form pass of `fit`, after which the model can forecast. The result makes any further solves.

        `held_out` lists stretches `(trajectory, start, stop)` of `train` whose frames must not be targets. `seed` is
        for a model that starts from random values.
        """
        data = train if isinstance(train, Trajectories) else Trajectories(train, inputs, name="train")
        method = self._new_method()
        passes, validation = self._passes(data, method, held_out), val
        if val is not None and not isinstance(val, Rollouts) and not callable(val):
            other = Trajectories(val, val_inputs, name="val", like=data.names)
            warn_if_targets(data, other)
            lead_in = lead_in_within(max(other.lengths), method.history_length, method.lead_in)
            validation = self._read(other, scored_starts(other, lead_in), lead_in)
        run = self._start_run(passes, validation, Ranks(self._compute_device), data.names, seed)
        run.complete(refine=False)
        fitting = Fitting(self, run.refining)
        if held_out and val is not None and method.runs_through_gaps:
            fitting.extend(data, held_out=held_out)
        return fitting

    @torch.no_grad()
    def refit(self, data: Any, *, inputs: Any = None, keep_going: KeepGoing | None = None, **changes: Any) -> Self:
        """A new model with this one's settings, fitted on `data`. λ is scaled by the number of samples.

        A refined model goes on from its weights and keeps its scaling and its filter. It solves while `keep_going`,
        by default three times. Any other is fitted afresh, with these `changes` to its settings.
        """
        method = self._fitted
        data = data if isinstance(data, Trajectories) else Trajectories(data, inputs, name="data", like=method.names)
        data = data.select(data.spans, longer_than=self.history_length)
        passes = self._passes(data, method, as_gaps=method.runs_through_gaps)
        survey = survey_data(method, passes(), Ranks(method.device))[0]
        ridge = self.fitted_ridge * survey.n_samples / self.n_samples  # λ stands beside a sum over the samples.
        if method.settings.is_resumable and method.settings.is_refined:
            method.survey.check_alike(data.read(0, 0, 1), "data")
            model = copy.deepcopy(self)
            model.attachments = {}
            model._method.take_survey(survey)
            extend_fit(model._method, passes, ridge, keep_going)
            return model
        if self.n_passes == 1:  # Stages each have a λ of their own, which only "auto" finds again.
            changes["ridge"] = ridge
        model = type(self)(**{**self.hparams, **changes}).to(self.device)
        model.start_fit(data, seed=method.seed).advance()
        return model

    def _require_statistics(self) -> Accumulator:
        if self._method.settings.is_refined:
            raise ValueError(
                "A rate or a refined model is more than one regression, so this is not for it. Fit it again."
            )
        if self._method.statistics is None:
            self._require_fit()
            raise RuntimeError(
                "This needs the accumulated statistics, which only rank 0 keeps and a checkpoint holds only when they "
                "are small. Fit again, with save_statistics=True if the model is to be loaded from a file."
            )
        return self._method.statistics

    @torch.no_grad()
    def solve(self, ridge: float) -> Self:
        """Solve the last stage again with another λ, without a pass over the data."""
        ridge = real_number("ridge", ridge, allow_zero=True)
        self._method.add_stage(self._method.solve(self._require_statistics(), ridge), ridge, self.ridge_scores)
        self.attachments = {}  # They describe the readout that was replaced.
        return self

    @torch.no_grad()
    def update(self, data: Any, *, inputs: Any = None) -> Self:
        """Add trajectories to the fit. The result is that of fitting on all the data with the same scaling and λ.

        To continue a trajectory without losing a sample, begin `data` with its last `history_length` frames.
        """
        if self.n_passes > 1:
            raise ValueError(
                "A model with several stages cannot be updated, as each depends on the last. Fit it again."
            )
        before, method = self._require_statistics(), self._method
        new = Trajectories(data, inputs, name="data", like=method.names)
        spans = new.segments(self.history_length)
        survey = method.survey + survey_data(method, self._read(new, spans), Ranks(method.device))[0]
        accumulator = method.new_accumulator()  # A copy, so that an error leaves the model as it was.
        accumulator.merge(before.state())
        for segments in self._read(new, spans):
            method.add_segments(accumulator, segments)
        method.add_stage(method.solve(accumulator, self.fitted_ridge), self.fitted_ridge, self.ridge_scores)
        method.statistics, self.attachments = accumulator, {}
        method.take_survey(survey)  # `clip` follows the wider range.
        return self

    # Forecasting.

    def forecast(self, history: Any, steps: int, *, inputs: Any = None) -> Tensor:
        """The next `steps` frames as a float64 tensor, in the data's own units. No state is kept between calls.

        Args:
            history: `(T, *state)` or `(B, T, *state)` with T at least `history_length`; only the newest are used.
                A filtered model reads up to 300 more, and takes NaN for a value that was not measured. A DataFrame's
                columns are matched to the training data's by name.
            steps: How many frames to forecast. The result is `(steps, *state)` or `(B, steps, *state)`.
            inputs: For a model fitted with known inputs, `(T + steps, n_inputs)` or `(B, T + steps, n_inputs)`: their
                values during the history, then the forecast. The last row has no effect and may be left out.

        Warns:
            DivergenceWarning: Naming the first step that is non-finite or far outside the training range, or at
                which a trend takes a nonlinear model out of that range.
        """
        steps, method = whole_number("steps", steps, minimum=0), self._fitted
        recent, batched, length = self._recent_frames(in_order(history, method.names.states, "history"), steps)
        known = self._known_inputs(in_order(inputs, method.names.inputs, "inputs"), len(recent), length, steps)
        future = self._future(recent, steps, known[:, length - recent.shape[1] :])
        self._warn_if_unsound(filled(recent.reshape(*recent.shape[:2], -1)).reshape(recent.shape), future)
        return (future if batched else future[0]).to(recent.device)

    def _future(self, recent: Tensor, steps: int, known: Tensor) -> Tensor:
        return self._method.forecast(recent, steps, known)

    def forward(self, history: Any, steps: int, *, inputs: Any = None) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps, inputs=inputs)

    def _known_inputs(self, inputs: Any, batch: int, length: int, steps: int) -> Tensor:
        n_inputs, rows = self._method.survey.n_inputs, length + max(steps, 1) - 1
        if not n_inputs and inputs is None:
            return torch.empty(batch, rows, 0, dtype=torch.float64)
        if not n_inputs:
            raise ValueError("This model was fitted without known inputs. Leave `inputs` out, or fit with them.")
        inputs = time_at(inputs, int(getattr(inputs, "ndim", 0) == 3))
        known = torch.empty(0) if inputs is None else as_float64(inputs, "inputs")
        given = None if inputs is None else tuple(known.shape)
        if n_inputs == 1 and (known.ndim == 1 or (known.ndim == 2 and known.shape[1] != 1)):
            known = known.unsqueeze(-1)
        known = known.expand(batch, -1, -1) if known.ndim == 2 else known
        if known.shape not in ((batch, rows, n_inputs), (batch, rows + 1, n_inputs)):
            raise ValueError(
                f"This model needs inputs of shape ({length + steps}, {n_inputs}), or one such array per history: a "
                f"row for each of the {length} frames of history and the {steps} steps. It got {given}."
            )
        for series in known:
            check_finite(series, "inputs")
        return known

    def _warn_if_unsound(self, history: Tensor, future: Tensor) -> None:
        method, survey = self._method, self._method.survey
        remedy = "Raise ridge, or add noise or clip=True."
        if method.yardstick.warn_of_divergence(history, future, remedy) or method.extrapolates or not future.numel():
            return
        width, drift = method.yardstick.width, survey.total_change / survey.n_samples
        climb = survey.steady_change * drift.sign() / survey.n_series
        trending = survey.trends(_TRENDING_SHARE) & (climb >= _TRENDING_SHARE * width) & (width > 0)
        if trending.double().mean() <= 0.5 * (survey.low.numel() > 16):  # In a large state, a few do so by chance.
            return
        # Where the trend leads counts too, since a model that knows nothing beyond the edge may turn back from it.
        last, edge = history[:, -1:].to(future.device), torch.where(drift > 0, survey.high, survey.low)
        swing = (width - climb).clamp(min=0) * drift.sign() / 2
        line = last + swing + drift.expand_as(future).cumsum(1)
        outside = torch.maximum((future - edge) * drift.sign(), (line - edge) * drift.sign()) > _MARGIN * width
        # Following the mean increment alone, as on a ramp, asks nothing of the features.
        bends = (future.diff(dim=1, prepend=last) - drift).abs() > _MARGIN * drift.abs()
        if (doubtful := (trending & outside & bends).transpose(0, 1).flatten(1).any(1)).any():
            warnings.warn(
                f"From step {int(doubtful.nonzero()[0]) + 1} the data's trend takes the forecast out of the training "
                "range, where this model has learnt nothing. Remove the trend, or let `tune` choose the model.",
                DivergenceWarning,
                stacklevel=3,
            )
