"""How a readout is shared over space: not at all, as a convolution, or as a stencil."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

BOUNDARIES = ("walls", "mirror", "periodic")


class DenseLayout:
    """Every output reads every coordinate. Frames are `(M, coordinates)`, and there is one regression.

    The other layouts override the maps between frames and the `(*groups, M, width)` space of their regressions.
    """

    groups = 1
    taps = 1
    dtype = torch.float64

    def __init__(self, state_shape: tuple[int, ...], device: torch.device) -> None:
        self.state_shape, self.device = state_shape, device
        self.channels = math.prod(state_shape)

    def to_frames(self, states: Tensor) -> Tensor:
        return states.reshape(-1, self.channels)

    def to_states(self, frames: Tensor) -> Tensor:
        return frames.reshape(-1, *self.state_shape)

    def lift(self, responses: Tensor) -> Tensor:
        return responses

    def lift_targets(self, frames: Tensor) -> Tensor:
        return self.lift(frames)

    def lower(self, outputs: Tensor) -> Tensor:
        return outputs

    def spread(self, weights: Tensor) -> Tensor:
        """Solved weights, one matrix for each group."""
        return weights

    def intercept(self, kind: str) -> Tensor:
        """The constant feature's value in each group: `(*groups, 1, 1)`."""
        return torch.full((1, 1), float(kind != "none"), dtype=self.dtype, device=self.device)


class GridLayout(DenseLayout):
    """Frames are `(M, sites, channels)`, for states `(*channels, *grid)`.

    Along its `closed_axes`, counted from the end, a state lists its first point again. Frames go without the repeat.
    """

    def __init__(
        self, state_shape: tuple[int, ...], device: torch.device, grid_dims: int, closed_axes: Sequence[int]
    ) -> None:
        self._closed_axes = closed_axes
        state_shape = tuple(size - (axis in closed_axes) for axis, size in enumerate(state_shape, -len(state_shape)))
        super().__init__(state_shape, device)
        if not 1 <= grid_dims <= len(state_shape):
            raise ValueError(
                f"A readout shared over a grid of {max(grid_dims, 1)} dimension(s) needs states of shape (*grid) or "
                f"(channels, *grid), but they have shape {state_shape}. Lower grid_dims, or use readout='dense'."
            )
        self.grid = state_shape[-grid_dims:]
        self.sites = math.prod(self.grid)
        self.channels //= self.sites

    def to_frames(self, states: Tensor) -> Tensor:
        for axis in self._closed_axes:
            states = states.narrow(axis, 0, self.state_shape[axis])
        return states.reshape(-1, self.channels, self.sites).mT

    def to_states(self, frames: Tensor) -> Tensor:
        states = frames.mT.reshape(-1, *self.state_shape)
        for axis in self._closed_axes:
            states = torch.cat([states, states.narrow(axis, 0, 1)], axis)
        return states


class PeriodicLayout(GridLayout):
    """A circular convolution: one complex regression per wavenumber of the orthonormal FFT."""

    dtype = torch.complex128

    def __init__(
        self, state_shape: tuple[int, ...], device: torch.device, grid_dims: int, closed_axes: Sequence[int] = ()
    ) -> None:
        super().__init__(state_shape, device, grid_dims, closed_axes)
        self._spectrum = (*self.grid[:-1], self.grid[-1] // 2 + 1)
        self._axes = tuple(range(1, grid_dims + 1))
        self.groups = math.prod(self._spectrum)

    def lift(self, responses: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(responses.unflatten(1, self.grid), dim=self._axes, norm="ortho")
        return spectrum.flatten(1, -2).transpose(0, 1).contiguous()

    def lower(self, outputs: Tensor) -> Tensor:
        spectrum = outputs.transpose(0, 1).unflatten(1, self._spectrum)
        return torch.fft.irfftn(spectrum, s=self.grid, dim=self._axes, norm="ortho").flatten(1, -2)

    def intercept(self, kind: str) -> Tensor:
        values = super().intercept(kind).repeat(self.groups, 1, 1)
        if kind == "shared":
            values[1:] = 0
        return values


class StencilLayout(GridLayout):
    """Each site reads the sites within `radius` of it. Groups are sites, and those of one `site_class` share weights.

    Past the edge the grid wraps around ("periodic") or is reflected ("mirror"). With "walls" it is reflected, and
    each distance from each wall is a class of its own, so the boundary condition is learnt.
    """

    def __init__(
        self,
        state_shape: tuple[int, ...],
        device: torch.device,
        grid_dims: int,
        radius: int,
        boundary: str,
        closed_axes: Sequence[int] = (),
    ) -> None:
        super().__init__(state_shape, device, grid_dims, closed_axes)
        side = 2 * radius + 1
        if min(self.grid) < side:
            raise ValueError(
                f"A stencil of radius {radius} is wider than the grid {self.grid}. Lower stencil_radius, or set "
                "grid_dims=1 if the first axis holds channels."
            )
        self.groups, self.taps = self.sites, side**grid_dims
        self._neighbours = torch.zeros(1, 1, dtype=torch.long, device=device)
        self.site_class = torch.zeros(1, dtype=torch.long, device=device)
        for size in self.grid:
            site = torch.arange(size, device=device)
            reach = site[:, None] + torch.arange(-radius, radius + 1, device=device)
            if boundary == "periodic":
                reach = reach % size
            else:
                reach = torch.minimum(torch.maximum(reach, -1 - reach), 2 * size - 1 - reach)
            combined = self._neighbours[:, None, :, None] * size + reach[None, :, None, :]
            self._neighbours = combined.flatten(2).flatten(0, 1)
            wall_distance = site.clamp(max=radius) + (site - (size - 1 - radius)).clamp(min=0)
            self.site_class = (self.site_class[:, None] * side + wall_distance * (boundary == "walls")).flatten()
        self.n_classes = int(self.site_class.max()) + 1

    def lift(self, responses: Tensor) -> Tensor:
        patches = responses.index_select(1, self._neighbours.flatten())
        return patches.reshape(len(responses), self.sites, -1).transpose(0, 1)

    def lift_targets(self, frames: Tensor) -> Tensor:
        return frames.transpose(0, 1)

    def lower(self, outputs: Tensor) -> Tensor:
        return outputs.transpose(0, 1)

    def spread(self, weights: Tensor) -> Tensor:
        return weights if self.n_classes == 1 else weights[self.site_class]
