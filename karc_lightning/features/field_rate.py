"""A periodic field's rate of change as derivatives of pointwise features, and its integration over a frame.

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


def _times(spectra: Tensor, matrices: Tensor) -> Tensor:
    # For matrices this small, a few elementwise passes beat a batched product.
    total = spectra[..., :1] * matrices[:, :1]
    for index in range(1, spectra.shape[-1]):
        total.addcmul_(spectra[..., index : index + 1], matrices[:, index : index + 1])
    return total


def _exponentials(matrices: Tensor) -> tuple[Tensor, ...]:
    """The exponential of each matrix, and its φ₁, φ₂ and φ₃, which are blocks of a larger one's."""
    size = matrices.shape[-1]
    larger = matrices.new_ones(3 * size).diag(size).repeat(len(matrices), 1, 1)
    larger[:, :size, :size] = matrices
    return torch.linalg.matrix_exp(larger)[:, :size].split(size, -1)


class FieldRate:
    """Krogstad's exponential Runge-Kutta scheme of order 4, which is exact for the linear terms however stiff.

    Args:
        operator: `(wavenumbers, features, channels)`. The first features are the channels themselves.
        kept: Which wavenumbers move; the others are set to zero.
        substeps: Steps in a frame.
    """

    def __init__(self, operator: Tensor, kept: Tensor, substeps: int) -> None:
        channels, step, self._substeps = operator.shape[-1], 1 / substeps, substeps
        self._kept = kept[:, None, None]
        linear, self._others = (operator * self._kept).tensor_split([channels], 1)
        both = linear.new_zeros(4, 2, *linear.shape)
        parts = _exponentials(torch.cat([linear[kept] * (step / 2), linear[kept] * step]))
        both[:, :, kept] = torch.stack(parts).unflatten(1, (2, -1))
        (self._half, self._whole), self._half_phi, self._phi = both[0], step * both[1:, 0], step * both[1:, 1]

    def advance(
        self, state: Tensor, features: Callable[[Tensor], Tensor], path: Callable[[Tensor, Tensor], None] | None = None
    ) -> Tensor:
        """`state` a frame later. `features` gives the spectra of all but the linear ones.

        `path` is called in each substep with all the features at its middle, and with the matrices that take a rate
        that lasts for that substep to its effect at the end of the frame, through the linear terms alone.
        """
        (half_first, half_second, _), (first, second, third) = self._half_phi, self._phi
        for done in range(self._substeps):
            at_start = _times(features(state), self._others)
            middle = _times(state, self._half) + _times(at_start, half_first / 2)
            early = _times(features(middle), self._others) - at_start
            middle = middle + _times(early, half_second)
            seen = features(middle)
            late = _times(seen, self._others) - at_start
            state = _times(state, self._whole) + _times(at_start, first)
            at_end = _times(features(state + _times(late, 2 * second)), self._others) - at_start
            state = state + _times(early + late, 2 * second - 4 * third) + _times(at_end, 4 * third - second)
            if path is not None:
                remaining = torch.linalg.matrix_power(self._whole, self._substeps - 1 - done)
                path(torch.cat([middle, seen], -1), first @ remaining)
        return state
