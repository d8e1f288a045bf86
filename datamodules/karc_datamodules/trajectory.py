"""The data module for arrays, and the base of all the others."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from lightning import LightningDataModule
from lightning.pytorch.trainer.states import TrainerFn
from torch.utils.data import DataLoader, Dataset

from karc_lightning.support import (
    Names,
    Span,
    Trajectories,
    column_names,
    in_order,
    lead_in_within,
    real_number,
    scored_starts,
    whole_number,
)

_EVALUATION_BATCH_VALUES = 2**25


class Splits(NamedTuple):
    """Each is a trajectory, a list of them, or None. A DataFrame or a Series is given as its array."""

    train: Any
    val: Any = None
    test: Any = None


def _arrays(data: Any) -> Any:
    if isinstance(data, list | tuple) and any(hasattr(item, "iloc") for item in data):
        return [_arrays(item) for item in data]
    return data.to_numpy() if hasattr(data, "iloc") else data


class _Stretches(Dataset[dict[str, Any]]):
    def __init__(self, trajectories: Trajectories, bounds: list[Span], **labels: int) -> None:
        self.trajectories, self.bounds, self.labels = trajectories, bounds, labels

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, position: int) -> dict[str, Any]:
        segment = self.trajectories.read(*self.bounds[position])
        inputs = {"inputs": segment.inputs} if segment.inputs.shape[1] else {}
        return {"states": segment.states, "position": position, **inputs, **self.labels}


class TrajectoryDataModule(LightningDataModule):
    """Serves trajectories as long training segments, and as rollouts to score.

    A trajectory is an array or tensor `(T,)` or `(T, *state)`, or anything on disk that has a `shape` and slices along
    time. A list is several, of any lengths; no window crosses between them.

    Args:
        train: The training data.
        val: Chooses λ and is scored during `fit`. Without it the model holds out the end of `train`.
        test: Scored by `Trainer.test`, forecast by `Trainer.predict`.
        inputs: Known inputs `(T, n_inputs)` for each trajectory of `train`; row t drives the step from frame t.
        val_inputs: The same for `val`.
        test_inputs: The same for `test`.
        horizon: Steps in each rollout. By default half of what the data holds, and at most 1,000.
        n_starts: Rollouts in each of `val` and `test`.
        start_spacing: Steps between starts. By default they spread over the data.
        lead_in: No rollout starts before this frame, so that models with different delays get the same starts.
        segment_length: Training targets in each batch. It changes memory and speed, not the fit.
        steps_per_lyapunov_time: If given, the valid prediction time is also reported in Lyapunov times.
    """

    def __init__(
        self,
        train: Any,
        val: Any = None,
        test: Any = None,
        *,
        inputs: Any = None,
        val_inputs: Any = None,
        test_inputs: Any = None,
        horizon: int | None = None,
        n_starts: int = 20,
        start_spacing: int | None = None,
        lead_in: int = 0,
        segment_length: int | None = None,
        steps_per_lyapunov_time: float | None = None,
    ) -> None:
        super().__init__()
        self._given = Splits(train, val, test)
        self._inputs = Splits(inputs, val_inputs, test_inputs)
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        self.n_starts = whole_number("n_starts", n_starts)
        self.start_spacing = None if start_spacing is None else whole_number("start_spacing", start_spacing)
        self.lead_in = whole_number("lead_in", lead_in, minimum=0)
        self.segment_length = None if segment_length is None else whole_number("segment_length", segment_length)
        self.steps_per_lyapunov_time = steps_per_lyapunov_time and real_number(
            "steps_per_lyapunov_time", steps_per_lyapunov_time
        )
        for name, states, known in zip(Splits._fields, self._given, self._inputs, strict=True):
            if states is not None:
                Trajectories(states, known, name=name).check_values_in_memory()

    def load(self) -> Splits:
        """The data. A subclass that makes or reads it passes `train=None` and overrides this."""
        return self._given

    @cached_property
    def _loaded(self) -> Splits:
        return self.load()

    @cached_property
    def _column_names(self) -> Names:
        return Names(column_names(self._loaded.train), column_names(self._inputs.train))

    @cached_property
    def splits(self) -> Splits:
        """The result of `load`, which runs once."""
        parts = zip(Splits._fields, self._loaded, strict=True)
        return Splits(*(_arrays(in_order(data, self._column_names.states, name)) for name, data in parts))

    def _trajectories(self, split: str) -> Trajectories:
        if getattr(self.splits, split) is None:
            raise ValueError(
                f"This data module has no {split} data. Pass it as TrajectoryDataModule(..., {split}=...)."
            )
        names = self._column_names
        if self.trainer is not None and self.trainer.state.fn != TrainerFn.FITTING:
            fitted = getattr(self.trainer.lightning_module, "column_names", names)
            names = Names(fitted.states or names.states, fitted.inputs or names.inputs)
        # `splits` can be replaced, so the DataFrames behind it are read only where their names matter.
        source = self._loaded if names.states else self.splits
        return Trajectories(getattr(source, split), getattr(self._inputs, split), name=split, like=names)

    def _history_length(self) -> int:
        return 1 if self.trainer is None else getattr(self.trainer.lightning_module, "history_length", 1)

    def rollout_loader(self, split: str, history_length: int) -> DataLoader[dict[str, Any]]:
        """Batches whose `states` `(B, history_length + horizon, *state)` are the rollouts of "val" or "test"."""
        return self._loader(self._trajectories(split), history_length)

    def _model_rollouts(self, split: str) -> DataLoader[dict[str, Any]]:
        history, data = self._history_length(), self._trajectories(split)
        wanted = getattr(self.trainer and self.trainer.lightning_module, "lead_in", history)
        if wanted == history:
            return self.rollout_loader(split, history)
        # A filter gets a longer history, though none that would move the starts that `lead_in` fixes.
        history = lead_in_within(3 * self.lead_in or max(data.lengths), history, wanted)
        return self._loader(data, history, lead_in=history)

    def _loader(self, data: Trajectories, history_length: int, **labels: int) -> DataLoader[dict[str, Any]]:
        bounds = scored_starts(
            data, history_length, self.horizon, count=self.n_starts, spacing=self.start_spacing, earliest=self.lead_in
        )
        values = bounds[0].length * math.prod(data.state_shape)
        return DataLoader(_Stretches(data, bounds, **labels), batch_size=max(1, _EVALUATION_BATCH_VALUES // values))

    def train_dataloader(self) -> DataLoader[dict[str, Any]]:
        data = self._trajectories("train")
        return DataLoader(_Stretches(data, data.segments(self._history_length(), self.segment_length)))

    def val_dataloader(self) -> Any:
        if self.splits.val is None and self.trainer is not None and self.trainer.state.fn == TrainerFn.FITTING:
            return []
        return self._model_rollouts("val")

    def test_dataloader(self) -> DataLoader[dict[str, Any]]:
        return self._model_rollouts("test")

    def predict_dataloader(self) -> DataLoader[dict[str, Any]]:
        return self.test_dataloader()
