"""A closed-form model without its Trainer: a `Method`, its checkpoints, and forecasting with it."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from karc_lightning._checks import whole_number
from karc_lightning._columns import Names, in_order
from karc_lightning._devices import with_float64
from karc_lightning._trajectories import as_float64, check_finite, time_at
from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.fitting.filter import filled
from karc_lightning.fitting.method import Method
from karc_lightning.fitting.ranks import to_device
from karc_lightning.models.scored import ScoredModel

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


class Forecaster(ScoredModel):
    """A subclass defines `_new_method`, and passes its constructor's arguments as `settings` for checkpoints to store.

    The fit is held outside parameters and buffers, so that it takes any shape on loading, and no `.to()` or precision
    setting rounds it.
    """

    accepts_inputs: ClassVar[bool] = False
    _settings_free_after_fit = ("ridge", "validation_steps", "max_memory_gb", "save_statistics", "clip", "max_solves")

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
    def column_names(self) -> Names:
        return self._method.names

    @property
    def n_inputs(self) -> int:
        """How many known inputs the fitted model takes."""
        return self._fitted.survey.n_inputs

    @property
    def training_ranges(self) -> Tensor:
        """`(*state)`: the range that each value's column spanned in the training data."""
        return self._fitted.yardstick.width

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return self._method.history_length

    @property
    def _lead_in(self) -> int:
        return self._method.lead_in

    @property
    def n_passes(self) -> int:
        """Passes over the data: one for each stage."""
        return self._method.n_passes

    @property
    def is_fitted(self) -> bool:
        return self._method.is_fitted

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._fitted.survey.state_shape

    @property
    def n_features(self) -> int:
        """Columns of the last stage's regression (on a grid, of each one), the constant included."""
        return self._fitted.n_features

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted."""
        return self._fitted.n_fitted_values

    @property
    def n_samples(self) -> int:
        """The number of training targets, symmetric images included."""
        return self._fitted.survey.n_samples

    @property
    def fitted_ridge(self) -> float:
        """The λ of the last stage."""
        return self._fitted.ridges[-1]

    @property
    def ridge_scores(self) -> dict[float, float]:
        """The validation score of each λ that `ridge="auto"` tried for the last stage; lower is better."""
        return self._method.ridge_scores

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
