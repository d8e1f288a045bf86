"""A λ for each weight, from the normal equations alone, as in MacKay's automatic relevance determination."""

import torch
from torch import Tensor

_ROUNDS = 15
_LEAST_T_SQUARED = 4.0
_STIFFEST = 1e6


def relevance_precisions(information: Tensor, gradient: Tensor, weights: Tensor, precision: Tensor) -> Tensor:
    """Prior precisions that hold at zero the weights within about two standard errors of it, and free the others.

    Args:
        information: The Gram matrix over the errors' variance, taken at `weights`.
        gradient: The features' products with the errors there, over that variance.
        weights: `(n,)`.
        precision: Where to start, `(n,)`.
    """
    own = information.diagonal().clamp(min=1e-300)
    scale, moments = own.rsqrt(), information @ weights + gradient
    correlation, relative = information * scale * scale[:, None], (precision / own).clamp(1e-13, _STIFFEST)
    for _ in range(_ROUNDS):
        factor, failed = torch.linalg.cholesky_ex(correlation + relative.diag_embed())
        if failed:
            break
        covariance = torch.cholesky_inverse(factor)
        determined = (1 - relative * covariance.diagonal()).clamp(min=1e-12)
        relative = (_LEAST_T_SQUARED * determined / (covariance @ (scale * moments)).square()).clamp(1e-13, _STIFFEST)
        precision = relative * own
    return precision
