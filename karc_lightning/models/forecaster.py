"""What a closed-form model is: the hooks that define one, its fitted state, and forecasting with it."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from karc_lightning._checks import real_number, whole_number
from karc_lightning._memory import GB, available_bytes
from karc_lightning._trajectories import Segment, as_float64, check_finite, stack_alike
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.ranks import to_device
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.stored import DivergenceWarning, StoredModel
from karc_lightning.solvers.base import Accumulator

Readout = dict[str, Tensor]

_STATISTICS_SAVED_UP_TO_BYTES = 64 * 10**6
_DIVERGED_RANGES = 5.0


class Forecaster(StoredModel):
    """The part of `ClosedFormForecaster` that needs no Trainer.

    The fit is held outside parameters and buffers, so that it takes any shape on loading, and no `.to()` or precision
    setting rounds it.

    Args:
        settings: The subclass's constructor arguments, which a checkpoint stores. They include `ridge`, and may
            include `validation_steps`, `max_memory_gb` and `save_statistics`.
    """

    accepts_inputs: ClassVar[bool] = False
    n_passes = 1
    """Passes over the data: one for each stage."""
    _settings_free_after_fit = ("ridge", "validation_steps", "max_memory_gb", "save_statistics", "clip")

    def __init__(self, settings: dict[str, Any]) -> None:
        settings = dict(settings)
        if settings["ridge"] != "auto":
            settings["ridge"] = real_number("ridge, if it is not 'auto',", settings["ridge"], allow_zero=True)
        for name, check in (("validation_steps", whole_number), ("max_memory_gb", real_number)):
            if settings.get(name) is not None:
                settings[name] = check(name, settings[name])
        super().__init__(settings)
        # DDP refuses a module without a trainable parameter.
        self._anchor = torch.nn.Parameter(torch.empty(0))
        self._start_fit(None)

    # What a subclass defines, with `history_length`.
    # States are scaled and `(B, T, *state)`; inputs are as given and `(B, T, n_inputs)`.

    @property
    def n_features(self) -> int:
        """The number of features that the readout sees, the constant included."""
        raise NotImplementedError

    def _plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        """Refuse what cannot be fitted, before allocating, and return the choices to store as `self._planned`."""
        raise NotImplementedError

    def _build(self) -> None:
        """Make the fixed parts from `self._survey`, `self._scaling` and `self._planned`, on `self._compute_device`."""
        raise NotImplementedError

    def _new_accumulator(self) -> Accumulator:
        raise NotImplementedError

    def _accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        """Add one row for each frame after the first `history_length`; `self._stages` has the earlier stages."""
        raise NotImplementedError

    def _rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        """`steps` scaled frames after the `history_length` frames of `history`; `inputs` starts where it does."""
        raise NotImplementedError

    def _solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        return {"weights": accumulator.solve(ridge)}

    def _choose_scaling(self, survey: Survey) -> Scaling:
        return Scaling.from_range("auto", survey.low, survey.high)

    def _images(self, states: Tensor) -> Iterable[Tensor]:
        """The unscaled `states` and any copies to fit on as well."""
        return [states]

    def _side_coordinates(self, states: Tensor, inputs: Tensor) -> Tensor:
        """From unscaled `(M, *state)` and `(M, n_inputs)`, the values `(any, n_side)` whose range the survey takes."""
        return inputs

    # The fitted state.

    @property
    def _compute_device(self) -> torch.device:
        device = self._anchor.device
        return torch.device("cpu") if device.type == "mps" else device  # Apple GPUs have no float64.

    @property
    def _memory_limit(self) -> int:
        limit = self.hparams.get("max_memory_gb")
        return int(limit * GB) if limit else available_bytes(self._compute_device)

    def _plan_fit(self, survey: Survey) -> dict[str, Any]:
        if survey.n_inputs and not self.accepts_inputs:
            raise ValueError(f"{type(self).__name__} does not take known inputs. Leave them out, or use KARC.")
        scaling = self._choose_scaling(survey)
        return {"survey": vars(survey), "scaling": vars(scaling), "planned": self._plan(survey, scaling)}

    def _start_fit(self, plan: dict[str, Any] | None) -> None:
        self._stages: list[Readout] = []
        self._ridges: list[float] = []
        self._statistics: Accumulator | None = None
        self.ridge_scores: dict[float, float] = {}
        """The validation score of each λ that `ridge="auto"` tried for the last stage; lower is better."""
        self.attachments: dict[str, Any] = {}
        """Plain values and tensors to store with the fit, such as its prediction intervals."""
        self._is_planned = plan is not None
        if plan is not None:
            self._survey, self._scaling = Survey(**plan["survey"]), Scaling(**plan["scaling"])
            self._planned: dict[str, Any] = plan["planned"]
            self._build()

    def _add_segments(self, accumulator: Accumulator, segments: list[Segment]) -> None:
        for states, inputs in stack_alike([segment for segment in segments if len(segment) > self.history_length]):
            for image in self._images(states):
                self._accumulate(accumulator, self._scaling.apply(image), inputs)

    def _add_stage(self, readout: Readout, ridge: float, scores: dict[float, float]) -> None:
        self._stages.append(readout)
        self._ridges.append(ridge)
        self.ridge_scores = scores

    @property
    def is_fitted(self) -> bool:
        return len(self._stages) == self.n_passes

    @property
    def state_shape(self) -> tuple[int, ...]:
        self._require_fit()
        return self._survey.state_shape

    @property
    def n_samples(self) -> int:
        """The number of training targets, symmetric images included."""
        self._require_fit()
        return self._survey.n_samples

    @property
    def fitted_ridge(self) -> float:
        """The λ of the last stage."""
        self._require_fit()
        return self._ridges[-1]

    def _state(self, *, with_statistics: bool) -> dict[str, Any]:
        state = super().get_extra_state()
        if self._is_planned:
            state |= {
                "plan": {"survey": vars(self._survey), "scaling": vars(self._scaling), "planned": self._planned},
                "stages": self._stages,
                "ridges": self._ridges,
                "ridge_scores": self.ridge_scores,
                "attachments": self.attachments,
                "statistics": self._statistics.state() if self._statistics and with_statistics else {},
            }
        return state

    def get_extra_state(self) -> dict[str, Any]:
        wanted = self.hparams.get("save_statistics")
        if wanted is None and self._statistics is not None:
            wanted = self._statistics.state_bytes() <= _STATISTICS_SAVED_UP_TO_BYTES
        return self._state(with_statistics=bool(wanted))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        state = to_device(state, self._compute_device)
        self._start_fit(state.get("plan"))
        if self._is_planned:
            self._stages, self._ridges = state["stages"], state["ridges"]
            self.ridge_scores, self.attachments = state["ridge_scores"], state["attachments"]
            if state["statistics"]:
                self._statistics = self._new_accumulator()
                self._statistics.merge(state["statistics"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._compute_device
        super()._apply(fn, recurse)
        if self._compute_device != before:
            self.set_extra_state(self._state(with_statistics=True))
        return self

    # Forecasting.

    def forecast(self, history: Any, steps: int, *, inputs: Any = None) -> Tensor:
        """The next `steps` frames as a float64 tensor, in the data's own units. No state is kept between calls.

        Args:
            history: `(T, *state)` or `(B, T, *state)` with T at least `history_length`; only the newest are used.
            steps: How many frames to forecast. The result is `(steps, *state)` or `(B, steps, *state)`.
            inputs: For a model fitted with known inputs, `(T + steps, n_inputs)` or `(B, T + steps, n_inputs)`: their
                values during the history, then the forecast. The last row has no effect and may be left out.

        Warns:
            DivergenceWarning: Naming the first step that is non-finite or far outside the training range.
        """
        steps = whole_number("steps", steps, minimum=0)
        recent, batched, length = self._recent_frames(history, steps)
        known = self._known_inputs(inputs, len(recent), length, steps)[:, length - self.history_length :]
        future = self._forecast(recent.to(self._compute_device), steps, known.to(self._compute_device))
        self._warn_of_divergence(recent.to(future.device), future)
        return (future if batched else future[0]).to(recent.device)

    def forward(self, history: Any, steps: int, *, inputs: Any = None) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps, inputs=inputs)

    def _known_inputs(self, inputs: Any, batch: int, length: int, steps: int) -> Tensor:
        n_inputs, rows = self._survey.n_inputs, length + max(steps, 1) - 1
        if not n_inputs and inputs is None:
            return torch.empty(batch, rows, 0, dtype=torch.float64)
        if not n_inputs:
            raise ValueError("This model was fitted without known inputs. Leave `inputs` out, or fit with them.")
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

    def _forecast(self, history: Tensor, steps: int, inputs: Tensor, last_stage: Readout | None = None) -> Tensor:
        """From checked tensors. While fitting, `last_stage` is the candidate for the stage being fitted."""
        if steps == 0:
            return history[:, :0].clone()
        stages = self._stages if last_stage is None else [*self._stages, last_stage]
        with torch.inference_mode():
            scaled = self._rollout(self._scaling.apply(history), steps, inputs, stages)
        return self._scaling.invert(scaled)

    def _warn_of_divergence(self, history: Tensor, future: Tensor) -> None:
        survey, size = self._survey, math.prod(self.state_shape)
        # A trend, such as a ramp's, leaves the training range without diverging.
        trend = survey.total_change.abs() / survey.n_samples * future.shape[1]
        width = (survey.high - survey.low).max().clamp(min=1e-9 * float(survey.high.abs().max()) + 1e-300)
        allowed = (_DIVERGED_RANGES * width + 2 * trend).reshape(size)
        distance = (future - history[:, -1:]).abs_().reshape(*future.shape[:2], size)
        lost = ~(distance <= allowed).all(2)
        if lost.any():
            step = int(lost.any(0).nonzero()[0])
            starts = f" for {int(lost.any(1).sum())} of {len(lost)} starts, first" if len(lost) > 1 else ""
            ending = "" if future.isfinite().all() else " and becomes NaN or infinite"
            warnings.warn(
                f"The forecast diverges{starts} at step {step + 1}: it runs far outside the training range{ending}. "
                "Use only the steps before that, raise ridge, or add noise or clip=True.",
                DivergenceWarning,
                stacklevel=3,
            )
