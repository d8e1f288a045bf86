"""A readout stored as two thin factors."""

import torch
from torch import Tensor

_MOST_SWEEPS = 500
_TOLERANCE = 1e-13


def low_rank_factors(weights: Tensor, cross: Tensor, rank: int, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """B `(n_features, rank)` and A `(rank, n_outputs)` that minimise ‖Y - HBA‖² + λ‖BA‖², by alternating least squares.

    The best B for a given A is W A⁺, so both updates need only the small matrix M = (HᵀY)ᵀW.

    Args:
        weights: The full ridge solution W `(n_features, n_outputs)`.
        cross: HᵀY, of the same shape.
        rank: The paper's d_l.
        start: The first A; by default the closed-form reduced-rank solution, the leading eigenvectors of M.
    """
    explained = cross.T @ weights
    explained = (explained + explained.T) / 2
    mixing = torch.linalg.eigh(explained).eigenvectors[:, -rank:].T if start is None else start
    gain = -torch.inf
    for _ in range(_MOST_SWEEPS):
        # Orthonormal rows leave the product BA as it is, and make A⁺ the transpose.
        basis = torch.linalg.qr(mixing.T).Q
        mixing, reduced = basis.T, basis.T @ explained @ basis
        gain, previous = float(reduced.trace()), gain
        if gain - previous <= _TOLERANCE * abs(gain):
            break
        # The least-squares A for B = W·basis is reduced⁻¹ times this, which has the same row space.
        mixing = basis.T @ explained
    return weights @ basis, basis.T.contiguous()
