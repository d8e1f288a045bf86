"""A linear state-space model in closed form, from the Gram matrix of a window of inputs and outputs.

The states are the mixtures of the window's first half that best predict the outputs in its second half, given the
inputs there (canonical variate analysis). One regression on those states then gives the model.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.state_space import STATE_SPREAD

_FAINTEST, _WHITENING_FLOOR = 1e-12, 1e-7
_NOISE_SHARE = 0.01


class LinearModel(NamedTuple):
    weights: Tensor
    """From [x, u, 1] to [x⁺, y]."""
    gain: Tensor
    """From the error of y to that of x⁺."""
    variance: Tensor
    """Of the one-step error of y."""


def _regression(gram: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    """Both are given as mixtures of the window's values."""
    products = sources.T @ gram
    return torch.linalg.pinv(products @ sources, rtol=_FAINTEST, hermitian=True) @ (products @ targets)


def _modes(transition: Tensor, *, paired: bool) -> Tensor:
    """New coordinates for `transition`, which acts on rows. If `paired`, it then couples the states only in pairs.

    Otherwise they are its Schur vectors: orthogonal, with the slowest state first and no faster one driving it.
    """
    poles, vectors = np.linalg.eig(transition.cpu().numpy())
    keys = (poles.real, poles.imag == 0) if paired else (np.abs(1 - poles),)
    order = [at for at in np.lexsort(keys) if poles[at].imag >= 0]
    vectors = vectors * np.exp(-1j * np.angle(vectors[np.abs(vectors).argmax(0), np.arange(len(poles))]))
    parts = [part(vectors[:, at]) for at in order for part in (np.real, np.imag)[: 1 + bool(poles[at].imag)]]
    return transition.new_tensor(np.column_stack(parts) if paired else np.linalg.qr(np.column_stack(parts)).Q)


def _variates(covariance: Tensor, n_inputs: int, width: int, count: int, ridge: float, damped: bool) -> Tensor:
    """The `count` mixtures of the window's first half that correlate most with the outputs in its second half."""
    index = torch.arange(len(covariance), device=covariance.device)
    past, later = index.view(2, -1, width)
    order = torch.cat([later[:, :n_inputs].flatten(), past.flatten(), later[:, n_inputs:].flatten()])
    ordered, first, last = covariance[order][:, order], len(later) * n_inputs, len(later) * n_inputs + past.numel()
    ordered.diagonal().add_(max(ridge, _FAINTEST * float(covariance.trace()), 1e-100))
    if damped:  # Many states would amplify the noise in bands that the inputs hardly excite.
        one_step = torch.linalg.cholesky(ordered).diagonal()[last : last + width - n_inputs]
        ordered.diagonal().add_(_NOISE_SHARE * one_step.square().mean())
    # Cholesky's factor takes the future's inputs out of the past, and then both out of the future's outputs.
    factor = torch.linalg.cholesky(ordered)
    own, future = factor[first:last, first:last], factor[last:, first:]
    spread = future @ future.T
    spread.diagonal().add_(_WHITENING_FLOOR * spread.trace())
    correlation = torch.linalg.solve_triangular(torch.linalg.cholesky(spread), future[:, : len(own)], upper=False)
    leading = torch.linalg.eigh(correlation @ correlation.T).eigenvectors[:, -count:]
    return torch.linalg.solve_triangular(own.T, correlation.T @ leading, upper=True)


def linear_model(gram: Tensor, n_inputs: int, channels: int, states: int, ridge: float, *, paired: bool) -> LinearModel:
    """`gram` is that of an even number of pairs [u, y], in which y follows u, and then 1."""
    width, means = n_inputs + channels, gram[-1, :-1] / gram[-1, -1]
    values, half = torch.eye(len(gram), dtype=gram.dtype, device=gram.device), len(means) // 2
    centred = values[:, :-1] - values[:, -1:] * means.view(-1, width).mean(0).tile(len(means) // width)
    past, later = centred[:, :half], centred[:, width : half + width]
    covariance = gram[:-1, :-1] - means[:, None] * gram[-1, :-1]
    encoder = _variates(covariance, n_inputs, width, states, ridge, paired)

    def regress(encoder: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        now = past @ encoder
        variance = (now * (gram @ now)).sum(0) / gram[-1, -1]
        encoder = encoder * torch.where(variance > 0, STATE_SPREAD * variance.rsqrt(), 0)
        inputs, outputs = values[:, half : half + width].tensor_split([n_inputs], 1)
        read, made = torch.cat([past @ encoder, inputs, values[:, -1:]], 1), torch.cat([later @ encoder, outputs], 1)
        weights = _regression(gram, read, made)
        return encoder, weights, made - read @ weights

    # The sign of an eigenvector is arbitrary, and must not depend on rounding.
    encoder, weights, errors = regress(encoder * encoder.gather(0, encoder.abs().argmax(0, keepdim=True)).sign())
    encoder, weights, errors = regress(encoder @ _modes(weights[:states, :states], paired=paired))
    variance = (errors * (gram @ errors)).sum(0)[states:] / gram[-1, -1]
    gain = _regression(gram, errors[:, states:], errors[:, :states]).T
    return LinearModel(weights, gain, variance.clamp(min=_FAINTEST))
