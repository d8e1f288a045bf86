"""A linear state-space model in closed form, from the Gram matrix of a window of inputs and outputs.

The states are the mixtures of the window's first half that best predict the outputs in its second half, given the
inputs there. One regression on those states then gives the model.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.state_space import STATE_SPREAD
from karc_lightning.solvers.linalg import solve_shifted

_FAINTEST, _WHITENING_FLOOR = 1e-12, 1e-6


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


def _residual_gram(gram: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    residuals = targets - sources @ _regression(gram, sources, targets)
    return residuals.T @ gram @ residuals


def _modes(transition: Tensor) -> Tensor:
    """The change of coordinates after which `transition`, acting on rows, couples the states only in pairs."""
    poles, vectors = np.linalg.eig(transition.cpu().numpy())
    pairs = [part for vector in vectors.T[poles.imag > 0] for part in (vector.real, vector.imag)]
    real = [vectors[:, at].real for at in np.argsort(poles.real) if poles[at].imag == 0]
    return transition.new_tensor(np.column_stack(pairs + real))


def linear_model(gram: Tensor, n_inputs: int, channels: int, states: int, ridge: float, *, modal: bool) -> LinearModel:
    """`gram` is that of an even number of pairs [u, y], in which y follows u, and then 1."""
    size, width = len(gram) - 1, n_inputs + channels
    values = torch.eye(size + 1, dtype=gram.dtype, device=gram.device)
    pairs, half = values[:, :-1].unflatten(1, (-1, width)), size // width // 2
    pairs = pairs - values[:, -1:, None] * (gram[-1, :-1] / gram[-1, -1]).view(-1, width).mean(0)
    past, later = pairs[:, :half].flatten(1), pairs[:, 1 : half + 1].flatten(1)
    sources = torch.cat([past, pairs[:, half:, :n_inputs].flatten(1), values[:, -1:]], 1)
    future = pairs[:, half:, n_inputs:].flatten(1)
    products = sources.T @ gram
    prediction = solve_shifted(products @ sources, products @ future, ridge)[: past.shape[1]]
    # Canonical variates: what the future's inputs explain is set aside, and the rest of the future is whitened.
    ahead = sources[:, past.shape[1] :]
    own, unexplained = (_residual_gram(gram, ahead, part) for part in (past, future))
    variances, axes = torch.linalg.eigh(unexplained)
    prediction = prediction @ axes * (variances.clamp(min=0) + _WHITENING_FLOOR * variances.max() + 1e-300).rsqrt()
    encoder = prediction @ torch.linalg.eigh(prediction.T @ own @ prediction).eigenvectors[:, -states:]

    def regress(encoder: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        now = past @ encoder
        variance = (now * (gram @ now)).sum(0) / gram[-1, -1]
        encoder = encoder * torch.where(variance > 0, STATE_SPREAD * variance.rsqrt(), 0)
        inputs, outputs = values[:, half * width : (half + 1) * width].tensor_split([n_inputs], 1)
        read, made = torch.cat([past @ encoder, inputs, values[:, -1:]], 1), torch.cat([later @ encoder, outputs], 1)
        weights = _regression(gram, read, made)
        return encoder, weights, made - read @ weights

    # The sign of an eigenvector is arbitrary, and must not depend on rounding.
    encoder, weights, errors = regress(encoder * encoder.gather(0, encoder.abs().argmax(0, keepdim=True)).sign())
    if modal:
        encoder, weights, errors = regress(encoder @ _modes(weights[:states, :states]))
    variance = (errors * (gram @ errors)).sum(0)[states:] / gram[-1, -1]
    gain = _regression(gram, errors[:, states:], errors[:, :states]).T
    return LinearModel(weights, gain, variance.clamp(min=_FAINTEST))
