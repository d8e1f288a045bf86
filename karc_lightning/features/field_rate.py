"""Integrating a field's rate of change over a frame, wavenumber by wavenumber.

Spectra are `(wavenumbers, B, channels)`, and a matrix for each wavenumber acts on them from the right.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor


def wavenumbers(grid: tuple[int, ...], device: torch.device) -> Tensor:
    """`(wavenumbers, axes)` in the order of a real FFT, as shares of the highest that the grid holds."""
    axes = [*map(torch.fft.fftfreq, grid[:-1]), torch.fft.rfftfreq(grid[-1])]
    whole = [(axis * size).round().double() * 2 / size for axis, size in zip(axes, grid, strict=True)]
    return torch.cartesian_prod(*whole).reshape(-1, len(grid)).to(device)


def derivative_symbols(numbers: Tensor, highest: int) -> Tensor:
    """`(wavenumbers, derivatives)`: what each partial derivative up to order `highest` multiplies a mode by."""
    powers = [one for one in itertools.product(range(highest + 1), repeat=numbers.shape[1]) if sum(one) <= highest]
    return torch.stack([(numbers ** numbers.new_tensor(one)).prod(1) * 1j ** sum(one) for one in powers], 1)


def velocity_filters(grid: tuple[int, ...], aspect: float, device: torch.device) -> Tensor:
    """`(wavenumbers, 1, 2)`: from the spectrum of vorticity to those of u and v, in a domain 2π by 2π `aspect`."""
    along_x, along_y = wavenumbers(grid, device).T
    along_x, along_y = along_x * grid[0] / 2, along_y * grid[1] / 2 / aspect
    stream = (along_x**2 + along_y**2).reciprocal().nan_to_num(posinf=0)
    return (1j * torch.stack([along_y * stream, -along_x * stream])).T[:, None]


def by_wavenumber(matrices: Tensor) -> Tensor:
    """`matrices` with the wavenumbers side by side in memory, as an FFT leaves them."""
    return matrices.movedim(-3, -1).contiguous().movedim(-1, -3)


def times(spectra: Tensor, matrices: Tensor) -> Tensor:
    # For matrices this small, a few elementwise passes beat a batched product.
    total = spectra[..., :1] * matrices[:, :1]
    for index in range(1, spectra.shape[-1]):
        total.addcmul_(spectra[..., index : index + 1], matrices[:, index : index + 1])
    return total


def exponentials(matrices: Tensor) -> tuple[Tensor, ...]:
    """The exponential of each matrix, and its φ₁, φ₂ and φ₃, which are blocks of a larger one's."""
    size = matrices.shape[-1]
    larger = matrices.new_ones(3 * size).diag(size).repeat(len(matrices), 1, 1)
    larger[:, :size, :size] = matrices
    return torch.linalg.matrix_exp(larger)[:, :size].split(size, -1)


Rest = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]
"""From spectra and known inputs to the rate without its linear terms, and the features that it was made from."""


class FieldRate:
    """Krogstad's exponential Runge-Kutta scheme of order 4, which is exact for the linear terms however stiff.

    Args:
        linear: `(wavenumbers, channels, channels)`. Where it is zero, the scheme is the classical one.
        rest: The other terms.
        kept: Which wavenumbers move; the others are set to zero.
        substeps: Steps in a frame.
    """

    def __init__(self, linear: Tensor, rest: Rest, kept: Tensor, substeps: int) -> None:
        self._rest, self.substeps, step = rest, substeps, 1 / substeps
        both = by_wavenumber(linear.new_zeros(4, 2, *linear.shape))
        parts = exponentials(torch.cat([linear[kept] * (step / 2), linear[kept] * step]))
        both[:, :, kept] = torch.stack(parts).unflatten(1, (2, -1))
        (half, self._whole), (half_first, half_second, _) = both[0], step * both[1:, 0]
        self._first, second, third = step * both[1:, 1]
        self._to_middle = half, half_first / 2, half_second
        self._to_end = 2 * second, 2 * second - 4 * third, 4 * third - second

    def effect(self, substep: int) -> Tensor:
        """What a rate that lasts for this substep has become at the end of the frame, by the linear terms alone."""
        return self._first @ torch.linalg.matrix_power(self._whole, self.substeps - 1 - substep)

    def advance(
        self, state: Tensor, inputs: Tensor | None, path: Callable[[int, Tensor], None] | None = None
    ) -> Tensor:
        """`state` a frame later. `path` is called with each substep's number, and the features at its middle."""
        (half, by_start, by_early), (to_probe, by_middle, by_end) = self._to_middle, self._to_end
        for substep in range(self.substeps):
            at_start = self._rest(state, inputs)[0]
            middle = times(state, half) + times(at_start, by_start)
            early = self._rest(middle, inputs)[0] - at_start
            middle = middle + times(early, by_early)
            late, seen = self._rest(middle, inputs)
            late = late - at_start
            state = times(state, self._whole) + times(at_start, self._first)
            at_end = self._rest(state + times(late, to_probe), inputs)[0] - at_start
            state = state + times(early + late, by_middle) + times(at_end, by_end)
            if path is not None:
                path(substep, seen)
        return state
