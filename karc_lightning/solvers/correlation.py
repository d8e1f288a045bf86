"""All lag products of a long series at once, by overlap-save Fourier transforms along time."""

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed
from karc_lightning.solvers.linalg import add_inner, zeros

_FEWEST_DELAYS, _LEAST_WIDTH, _FEWEST_BLOCKS = 6, 200, 32


class SpectralCorrelation:
    """Σ_t z_tᵀ z_{t+l} for every lag l, for the price of about two plain products however many lags there are.

    Each frequency's complex product is made of three real ones, by Gauss's trick, and a real frequency's of one.
    """

    def __init__(self, delayed: Delayed) -> None:
        length, series = 2 * (3 * delayed.delays // 2), delayed.series
        waves = torch.fft.rfft(torch.eye(length).to(series)).T
        ends, real, imaginary = waves.real[[0, -1]], waves.real[1:-1], waves.imag[1:-1]
        # So short a transform is fastest as a matrix product, which needs no padded or transposed copies.
        self._earlier = torch.cat([ends, real, imaginary, real - imaginary])[:, : length - delayed.delays + 1]
        self._later = torch.cat([ends, real, imaginary, real + imaginary])
        self._inverse = torch.cat([ends / 2, real - imaginary, real + imaginary, imaginary]).T * (2 / length)
        self._products = zeros(len(self._later), series.shape[-1], series.shape[-1], like=series)

    @staticmethod
    def pays_off(delayed: Delayed) -> bool:
        """Whether this is faster than a product per lag."""
        series = delayed.series
        suits = series.ndim == 2 and not series.is_complex() and delayed.step == 1
        is_large = delayed.delays >= _FEWEST_DELAYS and series.shape[-1] >= _LEAST_WIDTH
        return suits and is_large and len(delayed) >= _FEWEST_BLOCKS * 2 * delayed.delays

    def add(self, delayed: Delayed) -> int:
        """Take in as many whole blocks of rows as there are, and return that number of rows."""
        blocks = delayed.series.unfold(0, self._later.shape[1], step := self._earlier.shape[1]).mT
        add_inner(self._products, _transform(self._earlier, blocks[:, :step]), _transform(self._later, blocks))
        return len(blocks) * step

    def add_to(self, lags: Tensor) -> None:
        """Add the products to `lags` `(delays, width, width)`."""
        lags.view(len(lags), -1).addmm_(self._inverse[: len(lags)], self._products.flatten(1))


def _transform(matrix: Tensor, blocks: Tensor) -> Tensor:
    """`(blocks, length, width)` to `(rows of the matrix, blocks, width)`."""
    out = zeros(len(blocks), len(matrix), blocks.shape[2], like=blocks)
    return torch.bmm(matrix.expand(len(blocks), -1, -1), blocks, out=out).transpose(0, 1)
