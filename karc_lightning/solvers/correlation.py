"""All lag products of a long series at once, by overlap-save FFT along time."""

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed
from karc_lightning.solvers.linalg import add_inner, zeros

_FEWEST_DELAYS, _LEAST_WIDTH, _FEWEST_BLOCKS = 6, 200, 32
_ROWS_AT_ONCE = 64


def _fft_length(delays: int) -> int:
    return 2 * (3 * delays // 2)


def spectral_values(delays: int, width: int) -> int:
    """How many real numbers a `SpectralCorrelation` of this size would hold; 0 if none would be used."""
    return (_fft_length(delays) + 2) * width**2 if delays >= _FEWEST_DELAYS and width >= _LEAST_WIDTH else 0


class SpectralCorrelation:
    """Σ_t z_tᵀ z_{t+l} for every lag l, for the price of about three plain products however many lags there are."""

    def __init__(self, delayed: Delayed) -> None:
        self._length, width = _fft_length(delayed.delays), delayed.series.shape[-1]
        self._block = self._length - delayed.delays + 1
        waves = torch.fft.rfft(torch.eye(self._length).to(delayed.series))
        self._transform_matrix = torch.view_as_real(waves).flatten(1).T.contiguous()
        self._spectrum = zeros(waves.shape[1], width, width, like=waves)

    @staticmethod
    def pays_off(delayed: Delayed) -> bool:
        """Whether this is faster than a product per lag."""
        series = delayed.series
        suits = series.ndim == 2 and not series.is_complex() and delayed.step == 1
        long_enough = len(delayed) >= _FEWEST_BLOCKS * 2 * delayed.delays
        return suits and long_enough and spectral_values(delayed.delays, series.shape[-1]) > 0

    def _transform(self, blocks: Tensor) -> Tensor:
        """`(blocks, length, width)` to `(frequencies, blocks, width)`."""
        # So short a transform is fastest as a matrix product, which needs no padded or transposed copies.
        transform = self._transform_matrix[:, : blocks.shape[1]].expand(len(blocks), -1, -1)
        out = zeros(*transform.shape[:2], blocks.shape[2], like=blocks)
        real, imaginary = torch.bmm(transform, blocks, out=out).unflatten(1, (-1, 2)).permute(2, 1, 0, 3)
        return torch.complex(real, imaginary, out=zeros(*real.shape, like=self._spectrum))

    def add(self, delayed: Delayed) -> int:
        """Take in as many whole blocks of rows as there are, and return that number of rows."""
        later = delayed.series.unfold(0, self._length, self._block).mT
        add_inner(self._spectrum, self._transform(later[:, : self._block]), self._transform(later))
        return len(later) * self._block

    def add_to(self, lags: Tensor) -> None:
        """Add the products to `lags` `(delays, width, width)`."""
        for target, spectrum in zip(lags.split(_ROWS_AT_ONCE, 1), self._spectrum.split(_ROWS_AT_ONCE, 1), strict=True):
            target += torch.fft.irfft(spectrum, self._length, dim=0)[: len(lags)]
