"""What a closed-form method is: the steps that `FitRun` calls, and the state that they leave."""

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from karc_lightning._checks import choice, optional, real_number, whole_number
from karc_lightning._columns import Names
from karc_lightning._devices import available_bytes
from karc_lightning._memory import GB
from karc_lightning._trajectories import Segment, stack_alike
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.features.scaling import SCALINGS, Scaling
from karc_lightning.fitting.ranks import Ranks, to_device
from karc_lightning.fitting.survey import Survey
from karc_lightning.solvers.base import Accumulator

LONGEST_RUN = 2**14
"""The most frames of a run that passes through gaps."""

Readout = dict[str, Tensor]
Batches = Iterable[list[Segment]]
Passes = Callable[[], Batches]
"""Starts a pass over this rank's training segments."""
KeepGoing = Callable[[int], bool]
"""Asked before each solve, with the number of solves made so far."""


def _ridge(name: str, value: Any) -> Any:
    return value if value == "auto" else real_number("ridge, if it is not 'auto',", value, allow_zero=True)


class FitSettings(Namespace):
    """A model's `arguments`, checked and as attributes, and what follows from them. `KARC` says what each means."""

    checks: ClassVar[dict[str, Callable[[str, Any], Any]]] = {
        "ridge": _ridge,
        "scaling": partial(choice, known=SCALINGS),
        "validation_steps": optional(whole_number),
        "max_memory_gb": optional(real_number),
    }
    is_refined = False
    """Whether the readout is more than the solution of the accumulated regression."""
    is_resumable = False
    """Whether `Refining` follows the closed-form pass."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments | {name: check(name, arguments[name]) for name, check in self.checks.items()}
        super().__init__(**self.arguments)
        self.needs_validation: bool = self.ridge == "auto"
        self.is_field = {"field": True, "coordinate": False}.get(self.scaling)
        """Whether the state is one; None if its ranges must tell."""


class Method(ABC):
    """A subclass makes regression rows and rollouts. Its states are scaled and `(B, T, *state)`, on `device`.

    Its inputs are as the user gave them, and `(B, T, n_inputs)`.
    """

    accepts_inputs: ClassVar[bool] = False
    runs_through_gaps: ClassVar[bool] = False
    """Whether refinement takes held-out frames as NaN, and not as cuts."""
    searches_ridge: ClassVar[bool] = True
    """Whether `ridge="auto"` is chosen by validation, and is not just small."""
    n_passes = 1
    """Passes over the data: one for each stage."""
    seed = 0
    """Of any random start. It is a member's number, and is set before the fit."""

    def __init__(self, settings: FitSettings, history_length: int) -> None:
        self.settings, self.history_length = settings, history_length
        self.restore({}, torch.device("cpu"))

    def restore(self, state: dict[str, Any], device: torch.device) -> None:
        """Replace the fit by `state`, which may be empty, or hold nothing but a plan."""
        self.device, state = device, to_device(state, device)
        self.stages: list[Readout] = state.get("stages", [])
        self.ridges: list[float] = state.get("ridges", [])
        self.ridge_scores: dict[float, float] = state.get("ridge_scores", {})
        self.statistics: Accumulator | None = None
        self._plan = plan = state.get("plan")
        self.names = Names(*plan["names"]) if plan else Names()
        if plan is not None:
            self.scaling, self.planned = Scaling(**plan["scaling"]), plan["planned"]
            self.take_survey(Survey(**plan["survey"]))
        if state.get("statistics"):
            self.statistics = self.new_accumulator()
            self.statistics.merge(state["statistics"])

    def state(self, *, with_statistics: bool) -> dict[str, Any]:
        """The fit as tensors and plain values; empty before it is planned."""
        if self._plan is None:
            return {}
        return {
            "plan": self._plan | {"survey": vars(self.survey)},
            "stages": self.stages,
            "ridges": self.ridges,
            "ridge_scores": self.ridge_scores,
            "statistics": self.statistics.state() if self.statistics and with_statistics else {},
        }

    # What a subclass defines.

    @property
    @abstractmethod
    def n_features(self) -> int:
        """The number of features that the readout sees, the constant included."""

    @abstractmethod
    def plan(self, survey: Survey, scaling: Scaling) -> dict[str, Any]:
        """Refuse what cannot be fitted, before allocating, and return the choices to store as `self.planned`."""

    @abstractmethod
    def new_accumulator(self) -> Accumulator: ...

    @abstractmethod
    def accumulate(self, accumulator: Accumulator, states: Tensor, inputs: Tensor) -> None:
        """Add one row for each frame after the first `history_length`; `self.stages` has the earlier stages."""

    @abstractmethod
    def solve(self, accumulator: Accumulator, ridge: float) -> Readout: ...

    @abstractmethod
    def rollout(self, history: Tensor, steps: int, inputs: Tensor, stages: list[Readout]) -> Tensor:
        """`steps` scaled frames after `history`, of up to `lead_in` frames; `inputs` starts where it does."""

    # What it may define.

    def choose_scaling(self, survey: Survey) -> Scaling:
        return Scaling.from_range(self.settings.scaling, survey.low, survey.high)

    def build(self) -> None:  # noqa: B027
        """Make the fixed parts from `self.survey`, `self.scaling` and `self.planned`."""

    def images(self, states: Tensor) -> Iterable[Tensor]:
        """The unscaled `states` and any copies to fit on as well."""
        return [states]

    def side_coordinates(self, states: Tensor, inputs: Tensor) -> Tensor:
        """From unscaled segments, the values `(any, n_side)` whose range the survey takes."""
        return inputs.flatten(0, 1)

    @property
    def extrapolates(self) -> bool:
        """Whether the features mean the same outside the training range as inside it."""
        return False

    @property
    def lead_in(self) -> int:
        """The most frames of a history that `rollout` reads."""
        return self.history_length

    @property
    def n_fitted_values(self) -> int:
        return sum(stage[name].numel() for stage in self.stages for name in ("weights", "mixing") if name in stage)

    def prepare(self, passes: Passes, ranks: Ranks) -> None:  # noqa: B027
        """Add to `self.planned` what takes another look at the data. Every rank calls this."""

    def improve(self, readout: Readout, passes: Passes, ranks: Ranks) -> Readout:
        """The final readout, from the closed-form one. Every rank calls this."""
        return readout

    # The steps of a fit.

    @property
    def memory_limit(self) -> int:
        limit = self.settings.max_memory_gb
        return int(limit * GB) if limit else available_bytes(self.device)

    def make_plan(self, survey: Survey, names: Names) -> dict[str, Any]:
        """All that is decided before the first row. It is stored, so a checkpoint outlives the heuristics."""
        if survey.n_inputs and not self.accepts_inputs:
            raise ValueError("This model does not take known inputs. Leave them out, or use KARC.")
        scaling = self.choose_scaling(survey)
        planned = self.plan(survey, scaling)
        return {"survey": vars(survey), "scaling": vars(scaling), "names": list(names), "planned": planned}

    def take_survey(self, survey: Survey) -> None:
        self.survey = survey
        figures = survey.low, survey.high, survey.variance, survey.total_change / survey.n_samples
        self.yardstick = Yardstick.from_statistics(*figures, is_field=self.settings.is_field)
        self.build()

    def add_segments(self, accumulator: Accumulator, segments: list[Segment]) -> None:
        for states, inputs in stack_alike([segment for segment in segments if len(segment) > self.history_length]):
            for image in self.images(states):
                self.accumulate(accumulator, self.scaling.apply(image), inputs)

    def add_stage(self, readout: Readout, ridge: float, scores: dict[float, float]) -> None:
        """Add the next stage, or replace the last one of a finished fit."""
        earlier = self.n_passes - 1
        self.stages, self.ridges = [*self.stages[:earlier], readout], [*self.ridges[:earlier], ridge]
        self.ridge_scores = scores

    @property
    def is_fitted(self) -> bool:
        return len(self.stages) == self.n_passes

    def forecast(self, history: Tensor, steps: int, inputs: Tensor, last_stage: Readout | None = None) -> Tensor:
        """From checked tensors in the data's units. While fitting, `last_stage` is a candidate for the next stage."""
        if steps == 0:
            return history[:, :0].clone()
        stages = self.stages if last_stage is None else [*self.stages, last_stage]
        first = max(0, history.shape[1] - self.lead_in)
        history, inputs = (values[:, first:].to(self.device) for values in (history, inputs))
        with torch.inference_mode():
            scaled = self.rollout(self.scaling.apply(history), steps, inputs, stages)
        return self.scaling.invert(scaled)
