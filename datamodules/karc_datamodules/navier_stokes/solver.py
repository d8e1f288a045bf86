"""A batched pseudo-spectral solver for 2-D vorticity on the unit torus.

    dw/dt + (u, v) . grad w = viscosity * laplace w + forcing,    w = dv/dx - du/dy

A field is `(..., n, n)`, with x along the first of the two axes and point `i` at `i / n`.
"""

import math

import torch
from torch import Tensor

# Classical Runge-Kutta is stable along the imaginary axis up to this rate times the step.
_STABILITY_LIMIT = 2 * math.sqrt(2)
# A forced fluid at rest has no speed to bound its first steps.
_LONGEST_STEP = 0.125


def _to_grid(spectrum: Tensor, padded: Tensor, top: int) -> Tensor:
    """The field with the wavenumbers up to `top` of a half `spectrum`. `padded` is the grid's, and zero elsewhere."""
    padded[..., : top + 1, : top + 1] = spectrum[..., : top + 1, : top + 1]
    padded[..., -top:, : top + 1] = spectrum[..., -top:, : top + 1]
    return torch.fft.irfft2(padded, s=(padded.shape[-2],) * 2, norm="forward")


class _Advection:
    """The dealiased advection term, on spectra that hold only the wavenumbers of the 2/3 rule.

    Written with `u v` and `v² - u²` it costs four transforms instead of five.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self.top = size, (size - 1) // 3
        along_y = 2 * math.pi * torch.arange(self.top + 1).to(like)
        along_x = torch.cat([along_y, -along_y[1:].flip(0)])[:, None]
        self.squared_wavenumber = along_x**2 + along_y**2
        stream = 1 / self.squared_wavenumber
        stream[0, 0] = 0
        self.to_velocity = 1j * torch.stack([along_y * stream, -along_x * stream])
        self.from_products = torch.stack([along_x**2 - along_y**2, along_x * along_y]) + 0j
        self.padded = self.to_velocity.new_zeros(len(like), 2, size, size // 2 + 1)
        self.products = like.new_empty(len(like), 2, size, size)

    def transform(self, field: Tensor) -> Tensor:
        kept = torch.fft.rfft2(field)[..., : self.top + 1]
        return torch.cat([kept[..., : self.top + 1, :], kept[..., -self.top :, :]], dim=-2) / self.size**2

    def velocity(self, spectrum: Tensor) -> Tensor:
        return _to_grid(spectrum[:, None] * self.to_velocity, self.padded, self.top)

    def __call__(self, velocity: Tensor) -> Tensor:
        u, v = velocity.unbind(1)
        torch.mul(u, v, out=self.products[:, 0])
        torch.mul(v - u, v + u, out=self.products[:, 1])
        terms = self.transform(self.products) * self.from_products
        return terms[:, 0] + terms[:, 1]


@torch.no_grad()
def solve_vorticity(
    initial: Tensor,
    *,
    frames: int,
    viscosity: float,
    forcing: Tensor | None = None,
    frame_interval: float = 1.0,
    resolution: int | None = None,
    courant: float = 0.9,
) -> Tensor:
    """The frames `(B, frames, resolution, resolution)`, by fourth-order Runge-Kutta with viscosity taken exactly.

    Args:
        initial: `(B, n, n)` vorticity at time 0. Its grid, dtype and device are the solver's.
        frames: How many frames to return; the first is one `frame_interval` after the start.
        viscosity: The kinematic viscosity.
        forcing: `(n, n)`, constant in time.
        frame_interval: The time between frames.
        resolution: The frames' grid, `n` unless given. Wavenumbers beyond it are dropped.
        courant: The step, as a share of the longest stable one at the batch's present speed.
    """
    if initial.ndim != 3 or initial.shape[1] != initial.shape[2] or initial.shape[1] < 4:
        raise ValueError(f"initial must be (B, n, n) with n of 4 or more, not {tuple(initial.shape)}.")
    if not 0 < courant <= 1:
        raise ValueError(f"courant must be in (0, 1] for a stable step, not {courant}.")
    size = initial.shape[-1]
    resolution = resolution or size
    advection = _Advection(size, initial)
    damping = viscosity * advection.squared_wavenumber
    source = 0.0 if forcing is None else advection.transform(forcing.to(initial))
    reach = courant * _STABILITY_LIMIT / (2 * math.pi * advection.top)

    def rate(spectrum: Tensor) -> Tensor:
        return advection(advection.velocity(spectrum)).add_(source)

    state = advection.transform(initial)
    result = initial.new_empty(len(initial), frames, resolution, resolution)
    for frame in range(frames):
        remaining, steps_left = frame_interval, 2
        while steps_left > 1:
            velocity = advection.velocity(state)
            speed = float((velocity[:, 0].abs() + velocity[:, 1].abs()).max())
            if not math.isfinite(speed):
                raise ValueError(
                    f"The flow is not finite before frame {frame + 1}. "
                    "Check the initial field and the forcing for NaN or infinity."
                )
            steps_left = math.ceil(remaining * max(speed / reach, 1 / _LONGEST_STEP))
            step = remaining / steps_left
            remaining -= step
            decay = torch.exp(-step / 2 * damping).to(state.dtype)
            first = decay * advection(velocity).add_(source)
            state = decay * state
            second = rate(state.add(first, alpha=step / 2))
            third = rate(state.add(second, alpha=step / 2))
            fourth = rate(decay * state.add(third, alpha=step))
            state.add_(first.add_(second.add_(third), alpha=2), alpha=step / 6)
            state.mul_(decay).add_(fourth, alpha=step / 6)
        padded = state.new_zeros(len(state), resolution, resolution // 2 + 1)
        result[:, frame] = _to_grid(state, padded, min(advection.top, (resolution - 1) // 2))
    return result
