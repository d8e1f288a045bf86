"""What a trained field model is: its shape, scaling, stored state, and forecasting with it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from karc_lightning._checks import real_number, whole_number
from karc_lightning._devices import available_bytes
from karc_lightning._memory import refuse_if_larger
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.models.fno.network import Network
from karc_lightning.models.fno.windows import Folds
from karc_lightning.models.scored import ScoredModel

_SCALING_FRAMES = 512
_SPREADS_IN_A_RANGE = 8
_LEAST_COUNTS = {"seed": 0, "folds": 2, "coarse_size": 4} | dict.fromkeys(
    ("history", "modes", "width", "layers", "batch_size", "rollout_steps", "horizon", "time_modes", "coarse_frames"), 1
)


class FieldModel(ScoredModel):
    """The part of the FNO models that needs no Trainer. Its networks take their shape from the data or a checkpoint.

    Inside, fields are standardised, float32 and `(B, T, channels, x, y)`.
    """

    _settings_free_after_fit = ("rollout_steps", "batch_size", "learning_rate", "weight_decay", "seed", "coarse_frames")

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        for name in sorted(settings.keys() & _LEAST_COUNTS):
            whole_number(name, settings[name], _LEAST_COUNTS[name])
        real_number("learning_rate", settings["learning_rate"])
        real_number("weight_decay", settings["weight_decay"], allow_zero=True)
        self._shape: tuple[int, ...] = ()
        self._can_forecast = self._descent_has_begun = False

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one frame, `(x, y)` or `(channels, x, y)`; empty until there has been data."""
        return self._shape

    @property
    def is_fitted(self) -> bool:
        """Whether the model can forecast, which it can from the first training step on."""
        return self._can_forecast

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return int(self.hparams["history"])

    def _build(self, channels: int, grid: tuple[Any, ...]) -> None:
        self.network = Network(self.history_length * channels, channels, grid, self.hparams)

    def _advance(self, history: Tensor, fold: int | None = None) -> Tensor:
        """One or more frames after the `history_length` of `history`, which in training are from `fold`."""
        return history[:, -1:] + self.scale.output * self.network(history.flatten(1, 2))[:, None]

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
        needed = 64 * modes * self.hparams["layers"] * self.hparams["width"] ** 2  # Weights, gradients, Adam's moments.
        refuse_if_larger(needed, available_bytes(self.device), "Training this FNO", "Lower width, modes or layers.")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.hparams["seed"])
            self._build(channels, grid)
        # For each channel, the data's mean and spread, and in units of that spread the size of the network's output.
        self.scale: Any = nn.Module()
        for name in ("mean", "spread", "output"):
            self.scale.register_buffer(name, torch.ones(channels, 1, 1))
        self._shape = shape
        self.to(self.device)

    def _fit_scale(self, folds: Folds) -> None:
        frames = torch.cat(list(folds.stretches(_SCALING_FRAMES)))
        frames = frames.reshape(len(frames), -1, *self.state_shape[-2:])
        spread, mean = torch.std_mean(frames, dim=(0, 2, 3), keepdim=True)
        self.scale.mean.copy_(mean[0].float())
        self.scale.spread.copy_(torch.where(spread > 0, spread, 1.0)[0].float())

    def _standardise(self, frames: Tensor) -> Tensor:
        """`(..., *state)` to `(..., channels, x, y)`."""
        frames = frames if len(self.state_shape) == 3 else frames.unsqueeze(-3)
        frames, mean, spread = (one.to(self._compute_device) for one in (frames, self.scale.mean, self.scale.spread))
        return ((frames - mean) / spread).float().to(self.device)

    def _restore(self, fields: Tensor) -> Tensor:
        fields, mean, spread = (one.to(self._compute_device) for one in (fields, self.scale.mean, self.scale.spread))
        frames = fields.double() * spread + mean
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
        return self._checked_forecast(history, steps, self._rollout)

    def forward(self, history: Any, steps: int) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, steps)

    @torch.no_grad()
    def _checked_forecast(self, history: Any, steps: int, rollout: Callable[[Tensor, int], Tensor]) -> Tensor:
        steps = whole_number("steps", steps, minimum=0)
        starts, batched, _ = self._recent_frames(history, steps)
        batches = starts.split(self.hparams["batch_size"]) if steps else []
        parts = [self._restore(rollout(self._standardise(batch), steps)).to(starts.device) for batch in batches]
        future = torch.cat(parts) if parts else starts[:, :0].clone()
        spread = self.scale.spread.to(starts.device).double().expand(-1, *self._shape[-2:]).reshape(self._shape)
        yardstick = Yardstick(_SPREADS_IN_A_RANGE * spread, spread.square(), torch.zeros_like(spread))
        yardstick.warn_of_divergence(starts, future, "Train for longer, or with more rollout_steps.")
        return future if batched else future[0]

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {
            "state_shape": list(self._shape),
            "can_forecast": self._can_forecast,
            "descent_has_begun": self._descent_has_begun,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        if state["state_shape"]:
            # This runs before the children load, so they can be built here.
            self._take_shape(tuple(state["state_shape"]), "this checkpoint")
        self._can_forecast, self._descent_has_begun = state["can_forecast"], state["descent_has_begun"]
