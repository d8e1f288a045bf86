"""Directions in the data: those of most variance, and those along which a linear model's errors are most curved."""

import torch
from torch import Tensor

from karc_lightning.bases import Chebyshev

_DEGREE = 5
_FAINTEST = 1e-7
_NEWEST_VALUES = 8


def principal_components(frames: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The matrix and the offset that take `frames` `(N, size)` to their leading components, the first within [-1, 1].

    They share one scale, so that λ holds the faint ones back the most.
    """
    centred = frames - (mean := frames.mean(0))
    if len(frames) < frames.shape[1]:
        axes = centred.T @ torch.linalg.eigh(centred @ centred.T).eigenvectors[:, -count:]
    else:
        axes = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -count:]
    axes = torch.nn.functional.normalize(axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign(), dim=0)
    axes /= (centred @ axes).abs().max().clamp(min=1e-12)
    return axes, -mean @ axes


def _residual(columns: Tensor, targets: Tensor) -> Tensor:
    gram = columns.T @ columns
    return targets - columns @ (torch.linalg.pinv(gram, rtol=1e-13, hermitian=True) @ (columns.T @ targets))


def _leading(white: Tensor, weights: Tensor, count: int) -> Tensor:
    """The principal Hessian directions of `weights` `(N,)` as a function of the whitened values."""
    curvatures, directions = torch.linalg.eigh((white.T * (weights - weights.mean())) @ white)
    return directions[:, curvatures.abs().argsort(descending=True)[:count]]


def first_combinations(values: Tensor, targets: Tensor, n_read: int, count: int) -> Tensor:
    """`(n_values + 1, count)`, the offsets last, each taking the sample `values` `(N, n_values)` to [-1, 1].

    The first `n_read` values are the state's. Candidates are picked one by one, each time the one whose polynomials
    explain most of what is left of the `targets` `(N, channels)`.
    """
    centred = values - values.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(values))
    whitening = axes * (variances.clamp(min=0) + _FAINTEST * variances.max() + 1e-300).rsqrt()
    white, linear = centred @ whitening, torch.nn.functional.pad(centred, (0, 1), value=1.0)
    targets = (targets - targets.mean(0)) / targets.std(0, correction=0).clamp(min=1e-300)
    left = _residual(linear, targets)
    # An odd nonlinearity has no mean curvature, but it shows in the size of the errors.
    curved = [_leading(white, weights, 2 * count) for weights in (*left.T[:8], left.square().sum(1))]
    chance = torch.randn(len(axes), count, generator=torch.Generator().manual_seed(0), dtype=values.dtype)
    single = torch.eye(len(axes), dtype=values.dtype, device=values.device)
    single = torch.cat([part[:, -_NEWEST_VALUES:] for part in single.tensor_split([n_read], 1)], 1)
    fitted = whitening @ (white.T @ targets[:, :8])
    directions = torch.cat([single, whitening @ torch.cat(curved, 1), fitted, chance.to(values.device)], 1)
    directions = directions * directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()
    low, high = (values @ directions).aminmax(dim=0)
    candidates = (torch.cat([directions, -(low + high)[None] / 2]) * 2 / (high - low))[
        :, high - low > 1e-12 * high.abs()
    ]
    if candidates.shape[1] < count:
        raise ValueError("The data is constant, so there are no combinations to learn. Leave combinations out.")
    curves = Chebyshev(_DEGREE)(values @ candidates[:-1] + candidates[-1])[..., 1:]
    curves, picked = _residual(linear, curves.flatten(1)).reshape(curves.shape), list[int]()
    for _ in range(count):
        errors = torch.stack([_residual(one, left).square().sum() for one in curves.unbind(1)])
        errors[picked] = torch.inf
        picked.append(int(errors.argmin()))
        taken = curves[:, picked[-1]]
        left, curves = _residual(taken, left), _residual(taken, curves.flatten(1)).reshape(curves.shape)
    return candidates[:, picked]
