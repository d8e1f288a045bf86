"""What a trained field model is: its shape, scaling, stored state, and forecasting with it."""

import inspect
import math
import warnings
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from karc_lightning._checks import plain, real_number, whole_number
from karc_lightning._files import check_format_version
from karc_lightning._memory import available_bytes, refuse_if_larger
from karc_lightning._trajectories import as_float64, check_finite
from karc_lightning.models.checkpoint import Source, read_checkpoint
from karc_lightning.models.fno.windows import Folds
from karc_lightning.models.stored import DivergenceWarning

FORMAT_VERSION = 1
_SCALING_FRAMES = 512
_TRAINING_SETTINGS = ("rollout_steps", "batch_size", "learning_rate", "weight_decay", "seed", "coarse_frames")


def _record_settings(model: LightningModule, settings: dict[str, Any]) -> None:
    # Given no frame of ours, Lightning would collect the constructors' unchecked arguments too.
    model.save_hyperparameters(settings, frame=inspect.currentframe())


class _Scale(nn.Module):
    """For each channel, the data's mean and spread, and in units of that spread the size of the network's output."""

    mean: Tensor
    spread: Tensor
    output: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        for name in ("mean", "spread", "output"):
            self.register_buffer(name, torch.ones(channels, 1, 1))


class FieldModel(LightningModule):
    """The part of the FNO models that needs no Trainer. Its networks take their shape from the data or a checkpoint.

    Inside, fields are standardised, float32 and `(B, T, channels, x, y)`.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        settings = {name: plain(name, value) for name, value in settings.items()}
        for name in ("history", "modes", "width", "layers", "batch_size"):
            whole_number(name, settings[name])
        whole_number("seed", settings["seed"], minimum=0)
        real_number("learning_rate", settings["learning_rate"])
        real_number("weight_decay", settings["weight_decay"], allow_zero=True)
        _record_settings(self, settings)
        self.state_shape: tuple[int, ...] = ()
        """The shape of one frame, `(x, y)` or `(channels, x, y)`, once there has been data."""
        self.is_fitted = False
        """Whether the model can forecast: true from the start of gradient descent."""

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return int(self.hparams["history"])

    def _build(self, channels: int, grid: tuple[int, int]) -> None:
        raise NotImplementedError

    def _advance(self, history: Tensor, fold: int | None = None) -> Tensor:
        """One or more frames after the `history_length` of `history`, which in training are from `fold`."""
        raise NotImplementedError

    @property
    def _network_size(self) -> dict[str, int]:
        return {"width": self.hparams["width"], "layers": self.hparams["layers"]}

    def _take_shape(self, shape: tuple[int, ...], source: str) -> None:
        if self.state_shape:
            if shape != self.state_shape:
                raise ValueError(
                    f"{source} has frames of shape {shape}, but this model was made for {self.state_shape}. "
                    "Make a new model for it."
                )
            return
        if len(shape) not in (2, 3) or min(shape[-2:]) < 4:
            raise ValueError(
                f"{type(self).__name__} needs frames (x, y) or (channels, x, y) of at least 4 x 4 points, but "
                f"{source} has {shape}. Pass several trajectories as a list; for other data use KARC."
            )
        channels, grid = math.prod(shape[:-2]), (shape[-2], shape[-1])
        modes = math.prod(min(self.hparams["modes"], points) for points in grid) * self.hparams.get("time_modes", 1)
        refuse_if_larger(
            64 * modes * self.hparams["layers"] * self.hparams["width"] ** 2,  # Weights, gradients, Adam's moments.
            available_bytes(self.device),
            "Training this FNO",
            "Lower width, modes or layers.",
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.hparams["seed"])
            self._build(channels, grid)
        self.scale = _Scale(channels)
        self.state_shape = shape
        self.to(self.device)

    def _fit_scale(self, folds: Folds) -> None:
        frames = torch.cat(list(folds.stretches(_SCALING_FRAMES)))
        frames = frames.reshape(len(frames), -1, *self.state_shape[-2:])
        spread, mean = torch.std_mean(frames, dim=(0, 2, 3), keepdim=True)
        self.scale.mean.copy_(mean[0])
        self.scale.spread.copy_(torch.where(spread > 0, spread, 1.0)[0])

    def _standardise(self, frames: Tensor) -> Tensor:
        """`(..., *state)` to `(..., channels, x, y)`."""
        frames = frames if len(self.state_shape) == 3 else frames.unsqueeze(-3)
        return ((frames.to(self.device) - self.scale.mean) / self.scale.spread).float()

    def _restore(self, fields: Tensor) -> Tensor:
        frames = fields.double() * self.scale.spread + self.scale.mean
        return frames if len(self.state_shape) == 3 else frames.squeeze(-3)

    def _rollout(self, history: Tensor, steps: int, fold: int | None = None) -> Tensor:
        future = [history[:, :0]]
        while sum(frames.shape[1] for frames in future) < steps:
            future.append(self._advance(history, fold))
            history = torch.cat([history, future[-1]], 1)[:, -self.history_length :]
        return torch.cat(future, 1)[:, :steps]

    def forecast(self, history: Any, steps: int) -> Tensor:
        """The next `steps` frames as a float64 tensor, in the data's own units. No state is kept between calls.

        Args:
            history: `(T, *state)` or `(B, T, *state)` with T at least `history_length`; only the newest are used.
            steps: How many frames to forecast. The result is `(steps, *state)` or `(B, steps, *state)`.
        """
        return self._checked_forecast(history, steps, self._rollout, ready=self.is_fitted)

    def forward(self, history: Any, steps: int) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps)

    @torch.no_grad()
    def _checked_forecast(self, history: Any, steps: int, rollout: Any, *, ready: bool) -> Tensor:
        if not ready:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted yet. Call Trainer().fit(model, data), or load a checkpoint."
            )
        steps, history = whole_number("steps", steps, minimum=0), as_float64(history, "history")
        rank, length = len(self.state_shape), self.history_length
        batched = history.ndim == rank + 2
        starts = history if batched else history[None]
        if starts.shape[2:] != self.state_shape or starts.shape[1] < length or not len(starts):
            frame = ", ".join(map(str, self.state_shape))
            raise ValueError(
                f"history has shape {tuple(history.shape)}, but this model needs (T, {frame}) or (B, T, {frame}) "
                f"with T at least {length}."
            )
        for index, frames in enumerate(starts[:, -length:]):
            check_finite(frames, f"history[{index}]" if batched else "history", starts.shape[1] - length)
        refuse_if_larger(
            24 * steps * starts[:, 0].numel(),
            available_bytes(history.device),
            f"A forecast of {steps:,} steps from {len(starts):,} start(s)",
            "Lower steps, or forecast in pieces.",
        )
        batches = starts[:, -length:].split(self.hparams["batch_size"]) if steps else []
        parts = [self._restore(rollout(self._standardise(batch), steps)).to(history.device) for batch in batches]
        future = torch.cat(parts) if parts else starts[:, :0].clone()
        if not future.isfinite().all():
            step = int((~future.isfinite()).transpose(0, 1).flatten(1).any(1).nonzero()[0]) + 1
            warnings.warn(
                f"The forecast is NaN or infinite from step {step}. Train for longer, or with more rollout_steps.",
                DivergenceWarning,
                stacklevel=4,
            )
        return future if batched else future[0]

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "model": type(self).__name__,
            "settings": {name: value for name, value in self.hparams.items() if not name.startswith("_")},
            "state_shape": list(self.state_shape),
            "is_fitted": self.is_fitted,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # Runs before the children load, so they can be built here.
        self._check_stored(state, "This checkpoint")
        for name, value in state["settings"].items():
            if name not in _TRAINING_SETTINGS and self.hparams.get(name) != value:
                raise ValueError(
                    f"This checkpoint was fitted with {name}={value!r}, but the model it is loaded into has "
                    f"{name}={self.hparams.get(name)!r}. Use the same settings, or load_from_checkpoint."
                )
        if state["state_shape"]:
            self._take_shape(tuple(state["state_shape"]), "this checkpoint")
        self.is_fitted = state["is_fitted"]

    @classmethod
    def _check_stored(cls, state: dict[str, Any], what: str) -> None:
        check_format_version(state.get("format_version"), FORMAT_VERSION, what)
        if state.get("model") != cls.__name__:
            raise ValueError(f"{what} holds a {state.get('model')}, not a {cls.__name__}. Load it with that class.")

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Source, map_location: Any = None, *, weights_only: bool | None = True, **overrides: Any
    ) -> Self:
        """The model in a checkpoint, on the device `map_location` (by default the CPU). It is never unpickled."""
        overrides.pop("strict", None)
        weights = read_checkpoint(checkpoint_path)["state_dict"]
        state = weights["_extra_state"] if isinstance(weights.get("_extra_state"), dict) else {}
        cls._check_stored(state, f"The checkpoint {checkpoint_path}")
        model = cls(**state["settings"] | overrides)
        model.load_state_dict(weights)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model
