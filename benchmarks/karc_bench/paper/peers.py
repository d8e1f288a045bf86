"""reservoirpy's and resdag's ESNs, behind the few methods that the benchmark calls.

Each library draws its reservoir, runs it, solves and forecasts with its own code. Both get our scaling, sparse
matrices, the input in the readout, and their most accurate solver where ours uses QR.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from karc_lightning._extras import require
from karc_lightning.features.scaling import Scaling
from karc_lightning.solvers.base import RidgeTooSmallError

_DEGREE = 3


class _Peer:
    """Takes the settings of `ESN` that both libraries have. Frames are flat."""

    library: str
    _collect: Callable[..., None]
    _solve: Callable[..., None]
    _rollout: Callable[..., Tensor]

    def __init__(self, *, units: int, washout: int, ridge: float, input_degree: int = 3, **settings: Any) -> None:
        self.units, self.history_length, self.fitted_ridge = units, washout, ridge
        self.input_degree, self.settings, self._module = input_degree, settings, require(self.library, "bench")

    @torch.no_grad()
    def fit(self, train: Any, val: Any = None) -> Self:
        frames = torch.as_tensor(train)
        self.scaling = Scaling.from_range("auto", frames.amin(0), frames.amax(0))
        self.n_features = self.units + frames.shape[1] + 1
        self._collect(self.scaling.apply(frames))
        return self.solve(self.fitted_ridge)

    def solve(self, ridge: float) -> Self:
        try:
            self._solve(ridge)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise RidgeTooSmallError(ridge) from error
        self.fitted_ridge = ridge
        return self

    def forecast(self, histories: Tensor, steps: int) -> Tensor:
        """`(B, steps, d)` after `histories` `(B, history_length, d)`."""
        return self.scaling.invert(self._rollout(self.scaling.apply(histories), steps))


class ReservoirpyESN(_Peer):
    """`Reservoir` and `Ridge`, stepped as bare nodes, which is faster than as a `Model`."""

    library = "reservoirpy.nodes"

    def _collect(self, frames: Tensor) -> None:
        settings, uniform, series = self.settings, require("reservoirpy.mat_gen", "bench").uniform, frames.numpy()
        width, self._carry = series.shape[1], float(settings.get("target", "increment") == "increment")
        sparse_input = {"degree": self.input_degree, "direction": "in"} if self.input_degree < width else {}
        self.reservoir = self._module.Reservoir(
            W=uniform(self.units, self.units, degree=_DEGREE, direction="in", sr=settings["spectral_radius"], seed=0),
            Win=uniform(self.units, width, input_scaling=settings["input_scaling"], seed=1, **sparse_input),
            bias=settings["bias_scaling"] * np.random.default_rng(2).uniform(-1, 1, self.units),
            lr=settings["leak_rate"],
        )
        features = np.hstack([self.reservoir.run(series[:-1]), series[:-1]])[self.history_length - 1 :]
        targets = (series[1:] - self._carry * series[:-1])[self.history_length - 1 :]
        self.readout = self._module.Ridge(solver="qr" if settings["solver"] == "qr" else "normal")
        self.readout.initialize(features, targets)
        # The two halves of `Ridge.fit`, apart, so that another λ does not repeat the first.
        self._sums = self.readout.worker(features, targets)

    def _solve(self, ridge: float) -> None:
        self.readout.ridge = ridge
        self.readout.master([self._sums])

    def _rollout(self, histories: Tensor, steps: int) -> Tensor:
        future = np.empty((len(histories), steps, histories.shape[2]))
        for history, frames in zip(histories.numpy(), future, strict=True):
            self.reservoir.reset()
            self.reservoir.run(history[:-1])
            frame = history[-1]
            for step in range(steps):
                output = self.readout.step(np.concatenate([self.reservoir.step(frame), frame]))
                frame = frames[step] = output + frame if self._carry else output
        return torch.from_numpy(future)


class ResdagESN(_Peer):
    """`classic_esn`, or with `squares` `ott_esn`, in float64. Its forecast feeds outputs back, so it learns states."""

    library = "resdag"

    def _input_weights(self, rows: int, columns: int, **_: Any) -> Tensor:
        generator = torch.Generator().manual_seed(1)
        values = 2 * torch.rand(rows, columns, generator=generator, dtype=torch.float64) - 1
        kept = torch.rand(rows, columns, generator=generator).argsort(1) < self.input_degree
        return self.settings["input_scaling"] * values * kept

    def _collect(self, frames: Tensor) -> None:
        settings, models, width = self.settings, self._module.models, frames.shape[1]
        self.graph = (models.ott_esn if settings["squares"] else models.classic_esn)(
            self.units,
            width,
            width,
            topology=("erdos_renyi", {"p": _DEGREE / self.units}),
            feedback_initializer=self._input_weights,
            readout="auto" if settings["solver"] == "qr" else "ridge",
            # Its QR refuses the small λ that is best on clean data.
            readout_kwargs={"solver": "svd"} if settings["solver"] == "qr" else None,
            sparse="auto",
            dtype=torch.float64,
            seed=0,
            **{name: settings[name] for name in ("spectral_radius", "leak_rate", "bias_scaling")},
        ).eval()
        self.readout = next(part for part in self.graph.modules() if isinstance(part, self._module.layers.ReadoutLayer))
        # As `ESNTrainer` does, but keeping what the readout sees, so that another λ does not run the reservoir again.
        seen: list[Tensor] = []
        with self.readout.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            self.graph(frames[None, :-1])
        self._rows = seen[0][0, self.history_length - 1 :], frames[self.history_length :]

    def _solve(self, ridge: float) -> None:
        self.readout.alpha = ridge
        self.readout.fit(*self._rows)

    def _rollout(self, histories: Tensor, steps: int) -> Tensor:
        return self.graph.forecast(histories, horizon=steps)
