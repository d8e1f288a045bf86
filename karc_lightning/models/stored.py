"""What every model shares, closed-form or trained: plain settings, versioned checkpoints and checked histories."""

import inspect
import os
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import lightning
import torch
from lightning import LightningModule
from torch import Tensor

from karc_lightning._checks import plain
from karc_lightning._columns import Names
from karc_lightning._devices import available_bytes
from karc_lightning._files import atomic_path, check_format_version
from karc_lightning._memory import GB, refuse_if_larger
from karc_lightning._trajectories import Trajectories, as_float64, check_finite, check_measured, sliceable, time_at

FORMAT_VERSION = 4

Source = str | os.PathLike[str] | IO[bytes]


def read_checkpoint(source: Source) -> dict[str, Any]:
    """A Lightning checkpoint's contents on the CPU, read without running code from it."""
    if isinstance(source, str | os.PathLike) and not Path(source).is_file():
        raise FileNotFoundError(f"There is no checkpoint at {source}. Check the path.")
    try:
        checkpoint = torch.load(source, map_location="cpu", weights_only=True)
    except Exception as error:  # Damaged bytes can raise nearly any kind.
        raise ValueError(
            f"{source} cannot be read as a checkpoint: it is truncated, damaged or holds more than tensors and plain "
            "values. Use an earlier checkpoint, or fit again."
        ) from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise ValueError(f"{source} is not a Lightning checkpoint. Pass a .ckpt file that a fit wrote.")
    return checkpoint


def arguments(constructor_locals: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from the `locals()` of its first line."""
    return {name: value for name, value in constructor_locals.items() if name not in ("self", "__class__")}


def _record_settings(model: LightningModule, settings: dict[str, Any]) -> None:
    # From a plain function, or Lightning would also collect the constructors' raw arguments off the stack.
    model.save_hyperparameters(settings, frame=inspect.currentframe())


def subclasses(kind: Any) -> list[Any]:
    return [one for child in kind.__subclasses__() for one in (child, *subclasses(child))]


class StoredModel(LightningModule):
    """A subclass adds its fit to `get_extra_state`, and calls `set_extra_state` here before restoring it.

    Args:
        settings: The subclass's constructor arguments, which a checkpoint stores.
    """

    _settings_free_after_fit: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        _record_settings(self, {name: plain(name, value) for name, value in settings.items()})
        self.attachments: dict[str, Any] = {}
        """Plain values and tensors to store with the fit, such as its prediction intervals."""

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        raise NotImplementedError

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one frame."""
        raise NotImplementedError

    @property
    def is_fitted(self) -> bool:
        """Whether the model can forecast."""
        raise NotImplementedError

    @property
    def lead_in(self) -> int:
        """How many frames of a history `forecast` reads, if it is given that many."""
        return self.history_length

    @property
    def column_names(self) -> Names:
        """Those of the training data's `states` and `inputs`; None where it had no names."""
        return Names()

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted yet. Call Trainer().fit(model, data), or load the "
                "checkpoint of a finished fit."
            )

    def _check_frames(self, shape: tuple[int, ...], name: str) -> None:
        if shape != self.state_shape:
            raise ValueError(
                f"{name} has frames of shape {shape}, but the model was fitted on {self.state_shape}. "
                "Give it in the layout of the training data, time first."
            )

    def _recent_frames(self, history: Any, steps: int) -> tuple[Tensor, bool, int]:
        """The checked `(B, T, *state)` end of a user's history, whether it had B, and its length."""
        self._require_fit()
        history = sliceable(history, "history")
        history = time_at(history, len(history.shape) - (rank := len(self.state_shape)) - 1)
        shape = tuple(history.shape)
        if len(shape) - rank not in (1, 2) or shape[len(shape) - rank :] != self.state_shape:
            frame = "".join(f", {size}" for size in self.state_shape)
            raise ValueError(f"history has shape {shape}, but this model needs (T{frame or ','}) or (B, T{frame}).")
        batched, length = len(shape) - rank == 2, shape[-rank - 1]
        if length < self.history_length or 0 in shape:
            raise ValueError(
                f"history is too short: shape {shape} gives {length} frames, and this model needs at least "
                f"{self.history_length}. Pass more of the past."
            )
        first = max(0, length - self.lead_in)
        # A model that reads more than it needs has a filter, and takes NaN.
        check = check_measured if self.lead_in > self.history_length else check_finite
        recent = as_float64(history[:, first:], "history") if batched else as_float64(history[first:], "history")[None]
        if not recent.isfinite().all():
            for index, frames in enumerate(recent):
                check(frames, f"history[{index}]" if batched else "history", first)
        if (needed := 32 * steps * recent[:, 0].numel()) > GB:
            what = f"A forecast of {steps:,} steps from {len(recent):,} start(s)"
            refuse_if_larger(needed, available_bytes(self.device), what, "Lower steps, or forecast in pieces.")
        return recent, batched, length

    def get_extra_state(self) -> dict[str, Any]:
        identity = {"format_version": FORMAT_VERSION, "model": type(self).__name__}
        return identity | {"settings": dict(self.hparams), "attachments": self.attachments}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format_version(state.get("format_version"), FORMAT_VERSION, "This checkpoint")
        if state["model"] not in [kind.__name__ for kind in type(self).__mro__]:
            raise ValueError(f"This checkpoint holds a {state['model']}, not a {type(self).__name__}. Use load_model.")
        for name, value in state["settings"].items():
            if name not in self._settings_free_after_fit and self.hparams.get(name) != value:
                raise ValueError(
                    f"This checkpoint was fitted with {name}={value!r}, but the model it is loaded into has "
                    f"{name}={self.hparams.get(name)!r}. Use the same settings, or karc_lightning.load_model."
                )
        self.attachments = state.get("attachments", {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint atomically, in the layout of a Trainer's weights-only one."""
        self._require_fit()
        checkpoint = {
            "pytorch-lightning_version": lightning.__version__,
            "state_dict": self.state_dict(),
            "hyper_parameters": dict(self.hparams),
        }
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Source, map_location: Any = None, *, weights_only: bool | None = True, **overrides: Any
    ) -> Self:
        """The model in a checkpoint, on the device `map_location` (by default the CPU). It is never unpickled."""
        overrides.pop("strict", None)
        weights = read_checkpoint(checkpoint_path)["state_dict"]
        state = weights["_extra_state"] if isinstance(weights.get("_extra_state"), dict) else {}
        check_format_version(state.get("format_version"), FORMAT_VERSION, f"The checkpoint {checkpoint_path}")
        kind = next((kind for kind in (cls, *subclasses(cls)) if kind.__name__ == state["model"]), None)
        if kind is None:
            raise ValueError(
                f"{checkpoint_path} holds a {state['model']}, not a {cls.__name__}. Import that class, and call its "
                "load_from_checkpoint."
            )
        model = kind(**state["settings"] | overrides)
        model.load_state_dict(weights)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model


def like_training(model: StoredModel, states: Any, inputs: Any = None, *, name: str) -> Trajectories:
    """A user's data in the column order that `model` was fitted on. Frames of another shape are refused."""
    model._require_fit()
    if not isinstance(states, Trajectories):
        states = Trajectories(states, inputs, name=name, like=model.column_names)
    model._check_frames(states.state_shape, name)
    return states
