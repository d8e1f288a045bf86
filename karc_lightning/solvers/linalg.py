"""Dense kernels: SciPy's BLAS and LAPACK on the CPU, where they are faster and work in place, and torch elsewhere."""

import numpy as np
import torch
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from torch import Tensor

from karc_lightning.solvers.base import RidgeTooSmallError

# Below this many multiplications a matrix, one batched torch call beats a Python loop over SciPy's.
_WORTH_A_BLAS_CALL = 10**6


def zeros(*shape: int, like: Tensor) -> Tensor:
    """Zeros whose pages, on the CPU, take no memory until they are written."""
    if like.is_cpu:
        return torch.from_numpy(np.zeros(shape, dtype=np.complex128 if like.is_complex() else np.float64))
    return like.new_zeros(shape)


def add_inner(total: Tensor, left: Tensor, right: Tensor | None = None) -> None:
    """`total` `(*groups, a, b)` += leftᴴ right. Without `right` it is leftᴴ left, right in the upper triangle only."""
    other = left if right is None else right
    if not left.is_cpu or left.shape[-2] * total.shape[-2] * total.shape[-1] < _WORTH_A_BLAS_CALL:
        total.addmm_(left.mH, other) if total.ndim == 2 else total.add_(left.mH @ other)
        return
    for group in np.ndindex(*total.shape[:-2]):
        # BLAS is column-major, so it sees, and fills, the transposes.
        out, a, b = (tensor[group].numpy().T for tensor in (total, left, other))
        if right is None:
            symmetric = get_blas_funcs("herk" if left.is_complex() else "syrk", [a])
            result = symmetric(1.0, a, beta=1.0, c=out, lower=1, overwrite_c=1)
        else:
            result = get_blas_funcs("gemm", [a])(1.0, b, a, trans_b=2, beta=1.0, c=out, overwrite_c=1)
        if not np.shares_memory(result, out):
            out[...] = result


def solve_shifted(matrix: Tensor, right_side: Tensor, ridge: float) -> Tensor:
    """(matrix + ridge I)⁻¹ right_side by Cholesky. Reads the upper triangle of `matrix`, and may overwrite it."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(ridge).real
    # With next to no λ, rounding can leave the pivot of a collinear feature barely positive.
    smallest_pivot = (1e-14 * diagonal).sqrt() * (ridge < 1e-18 * diagonal)
    if matrix.is_cpu and matrix.ndim == 2 and not matrix.is_complex():
        factorise, substitute = get_lapack_funcs(("potrf", "potrs"), dtype=np.float64)
        factor, failed = factorise(matrix.numpy().T, lower=1, clean=0, overwrite_a=1)
        if failed or (factor.diagonal() < smallest_pivot.numpy()).any():
            raise RidgeTooSmallError(ridge)
        return torch.from_numpy(substitute(factor, right_side.numpy(), lower=1)[0]).contiguous()
    factor, failed = torch.linalg.cholesky_ex(matrix.triu_().add_(matrix.triu(1).mH))
    if failed.any() or (factor.diagonal(dim1=-2, dim2=-1).real < smallest_pivot).any():
        raise RidgeTooSmallError(ridge)
    return torch.cholesky_solve(right_side, factor)


def absorb_rows(factor: Tensor, rotated: Tensor, rows: Tensor, targets: Tensor, *, triangular: bool = False) -> None:
    """Update R = `factor` `(*groups, n, n)` and QᴴY = `rotated` `(*groups, n, m)` in place with more rows of H and Y.

    `triangular` says that `rows` is itself square and upper triangular, which saves two thirds of the work.
    """
    width = factor.shape[-1]
    if not factor.is_cpu:
        reflectors, scales = torch.geqrf(torch.cat([factor, rows], -2))
        stacked = torch.cat([rotated, targets], -2)
        rotated.copy_(torch.ormqr(reflectors, scales, stacked, transpose=True)[..., :width, :])
        factor.copy_(reflectors[..., :width, :].triu())
        return
    factorise, rotate = get_lapack_funcs(("tpqrt", "tpmqrt"), [factor.numpy()])
    trapezoid, block = width if triangular else 0, min(width, 8 if width < 200 else 32)
    for group in np.ndindex(*factor.shape[:-2]):
        upper, top, lower, bottom = (tensor[group].numpy() for tensor in (factor, rotated, rows, targets))
        upper[...], reflectors, blocked, _ = factorise(trapezoid, block, upper, lower, overwrite_a=1)
        top[...] = rotate(trapezoid, reflectors, blocked, top, bottom, trans="C" if factor.is_complex() else "T")[0]
