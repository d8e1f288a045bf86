"""KARC for the rate of change of a periodic field, for frames too far apart for one polynomial step.

The features are those of `KARC(basis="monomial", n_basis=1, order=2, readout="periodic", intercept="local")`: the
field, pointwise products and a constant, with one ridge regression per wavenumber. Here their readout W is
the field's rate, and a frame is several Runge-Kutta steps. Between two frames

    next frame - this frame = W ∫ features dt,

which is linear in W. The path between the frames is not observed, so the fit alternates: integrate the features along
the present model's own path, then solve for W in closed form. The first path is the trapezoid rule's.
"""

import warnings

import torch
from torch import Tensor, nn

from karc_lightning.evaluation.yardstick import DivergenceWarning
from karc_lightning.models.fno.grids import velocity_filters, wavenumbers
from karc_lightning.solvers.linalg import solve_shifted

_TRAPEZOID_SOLVES, _PATH_SOLVES = 4, 6
_RIDGE = 1e-8  # Beside a Gram matrix of unit diagonal.
# Products alias mostly into the top eighth of the wavenumbers, which is left out.
_KEPT_SHARE = 7 / 16
# Where the model misses the next frame, its path, and so the regressors, are wrong, which biases W towards zero.
# So a transition's weight falls faster with its error than the usual inverse square.
_WEIGHT_POWER = 3
_GROWTH_LIMIT = 2.0
_CACHE_SIZED_BATCH = 32


class ContinuousKARC(nn.Module):
    """Advances standardised float32 fields `(B, channels, x, y)` by one frame.

    Args:
        channels: Fields in the state.
        grid: Points along x and y.
        substeps: Runge-Kutta steps in a frame.
        velocity: The one channel is vorticity, and the products are `u v` and `v² - u²`, not those of the channels.
        aspect: The domain's length in y over that in x.
    """

    weight: Tensor
    largest_norm: Tensor
    kept: Tensor
    filters: Tensor

    def __init__(
        self, channels: int, grid: tuple[int, int], *, substeps: int, velocity: bool, aspect: float = 1.0
    ) -> None:
        super().__init__()
        self.grid, self.substeps, self.velocity = grid, substeps, velocity
        along_x, along_y = wavenumbers(grid)
        kept = (along_x.abs() <= _KEPT_SHARE * grid[0]) & (along_y <= _KEPT_SHARE * grid[1])
        features = channels + (2 if velocity else channels * (channels + 1) // 2)
        # Real pairs survive casts. The last feature is the constant.
        self.register_buffer("weight", torch.zeros(features + 1, channels, *kept.shape, 2))
        self.register_buffer("largest_norm", torch.zeros(()))
        self.register_buffer("kept", kept, persistent=False)
        self.register_buffer("filters", velocity_filters(grid, aspect), persistent=False)

    def _spectrum(self, fields: Tensor) -> Tensor:
        return torch.fft.rfft2(fields, norm="forward") * self.kept

    def _features(self, spectrum: Tensor, to_velocity: Tensor) -> list[Tensor]:
        """Each `(B, 1, x, y // 2 + 1)`."""
        if self.velocity:
            u, v = torch.fft.irfft2(spectrum * to_velocity, s=self.grid, norm="forward").unbind(1)
            products = [u * v, (v - u).mul_(v + u)]
        else:
            fields = torch.fft.irfft2(spectrum, s=self.grid, norm="forward").unbind(1)
            products = [one * other for index, one in enumerate(fields) for other in fields[index:]]
        return [*spectrum.split(1, 1), *torch.fft.rfft2(torch.stack(products, 1), norm="forward").split(1, 1)]

    def _integrate(self, state: Tensor, substeps: int, integral: Tensor | None = None) -> Tensor:
        """The spectrum a frame later. The features' integral over the way is added to `integral`."""
        *weights, constant = torch.view_as_complex(self.weight.float())
        to_velocity = 1j * self.filters.float()
        step = 1 / substeps
        for _ in range(substeps):
            start = probe = state
            for share, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                features = self._features(probe, to_velocity)
                rate = constant
                for feature, weight in zip(features, weights, strict=True):
                    rate = torch.addcmul(rate, feature, weight)
                state = state.add(rate, alpha=share * step)
                if reach:
                    probe = start.add(rate, alpha=reach * step)
                if integral is not None:
                    integral.add_(torch.cat(features, 1), alpha=share * step)
        return state

    def _solve(self, integral: Tensor, change: Tensor, error: Tensor, power: int) -> None:
        """Regress `change` `(N, channels, x, k)` on `integral` `(N, features, x, k)`, weighted by `error` `(N,)`."""
        floor = error.min().clamp(min=1e-6)
        trust = (floor / error.clamp(min=floor)).double() ** (power / 2)
        constant = torch.ones_like(integral[:, :1])
        columns = [integral, constant, 1j * constant] if self.velocity else [integral, constant]
        rows = torch.cat(columns, 1).permute(2, 3, 0, 1) * trust[:, None]
        norms = torch.linalg.vector_norm(rows, dim=-2, keepdim=True)
        # Rounding noise at a wavenumber that the data never reach must not be scaled up into a feature.
        norms = norms.clamp(min=1e-6 * float(norms.max()))
        rows = rows / norms
        gram, moments = rows.mH @ rows, rows.mH @ (change.permute(2, 3, 0, 1) * trust[:, None])
        if self.velocity:
            # Unforced flow looks the same after a half turn, so its weights are real, and only the constant is complex.
            # Left free, small phases in the weights feed the finest scales until a rollout blows up.
            real = solve_shifted(gram.real.clone(), moments.real, _RIDGE) / norms.mT
            solution = torch.cat([real[..., :-2, :], torch.complex(real[..., -2:-1, :], real[..., -1:, :])], -2)
        else:
            solution = solve_shifted(gram, moments, _RIDGE) / norms.mT
        self.weight.copy_(torch.view_as_real(solution.permute(2, 3, 0, 1) * self.kept))

    def fit(self, trajectories: list[Tensor]) -> None:
        """Fit on trajectories, each `(T, channels, x, y)`."""
        spectra = [self._spectrum(trajectory) for trajectory in trajectories]
        start, end = torch.cat([one[:-1] for one in spectra]), torch.cat([one[1:] for one in spectra])
        change = end - start
        self.largest_norm.copy_(torch.maximum(_norm(start).max(), _norm(end).max()).clamp(min=1e-6))
        ends = [torch.cat(self._features(one, 1j * self.filters.float()), 1) for one in (start, end)]
        integral = (ends[0] + ends[1]) / 2
        error = _norm(change) ** 2  # The trapezoid rule holds where little changes.
        for _ in range(_TRAPEZOID_SOLVES):
            self._solve(integral, change, error, power=2)
            weight = torch.view_as_complex(self.weight.float())
            error = _norm(change - (integral[:, :, None] * weight[:-1]).sum(1) - weight[-1])
        for _ in range(_PATH_SOLVES):
            integral = torch.zeros_like(integral)
            batches = zip(start.split(_CACHE_SIZED_BATCH), integral.split(_CACHE_SIZED_BATCH), strict=True)
            reached = torch.cat([self._integrate(states, self.substeps, sums) for states, sums in batches])
            sound = _norm(reached) <= _GROWTH_LIMIT * self.largest_norm
            if sound.float().mean() < 0.5:
                raise ValueError(
                    f"The coarse model blows up between most frames with substeps={self.substeps}. "
                    "Raise substeps, lower coarse_size, or leave substeps out for one KARC step per frame."
                )
            self._solve(integral[sound], change[sound], _norm(reached - end)[sound], _WEIGHT_POWER)

    def forward(self, fields: Tensor) -> Tensor:
        """The next frame. A field too fast for `substeps` gets more of them; if that fails too, it is held."""
        start = self._spectrum(fields)
        limit = _GROWTH_LIMIT * torch.maximum(_norm(start), self.largest_norm)
        result, failed = start.clone(), torch.ones_like(limit, dtype=torch.bool)
        for refinement in (1, 2, 4):
            result[failed] = self._integrate(start[failed], refinement * self.substeps)
            failed = ~(_norm(result) <= limit)
            if not failed.any():
                break
        else:
            warnings.warn(
                "The coarse forecast blew up within a frame and repeats the frame before. "
                "Raise substeps, or train on data like this history.",
                DivergenceWarning,
                stacklevel=2,
            )
            result[failed] = start[failed]
        return torch.fft.irfft2(result, s=self.grid, norm="forward")


def _norm(spectra: Tensor) -> Tensor:
    return torch.linalg.vector_norm(spectra.flatten(1), dim=1)
