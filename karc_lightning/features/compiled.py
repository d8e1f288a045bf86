"""When the compiled loops serve a model, and how tensors reach them. Other bases and devices stay with torch."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning.bases import Basis, BSpline, Chebyshev, Fourier, Monomial, Sigmoid
from karc_lightning.features.products import terms

# In the kernels' order. A subclass may compute something else.
_KINDS = (Monomial, Chebyshev, Fourier, BSpline, Sigmoid)
_WORTH_A_THREAD = 2 * 10**6
# Compiled code does not look at signals, so it runs in pieces of about this much work, and Ctrl-C is answered between.
_OPERATIONS_AT_ONCE = 10**8


def kernels_for(basis: Basis, like: Tensor) -> ModuleType | None:
    """The compiled loops, if they know `basis` and can read tensors `like` this one."""
    if type(basis) not in _KINDS or not like.is_cpu or type(like) is not Tensor:
        return None
    from karc_lightning.features import kernels  # Importing Numba takes a quarter of a second.

    return kernels


def array(values: Tensor) -> np.ndarray:
    return values.contiguous().numpy()


@lru_cache(maxsize=32)
def _term_layout(width: int, orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, int]:
    """The kernels' `lasts`; which of their terms are of these `orders`; and how many terms they make."""
    every = range(1, orders[-1] + 1)
    order_of = np.repeat(every, [math.comb(width + order - 1, order) for order in every])
    lasts = np.array([term[-1] for term in terms(width, every[:-1])], np.int64)
    return lasts, np.flatnonzero(np.isin(order_of, orders)), len(order_of)


def expansion(basis: Basis, width: int, orders: list[int], weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The kernels' `Expansion`, the terms that `weights` `(n_products, outputs)` are for, and each term's weights."""
    from karc_lightning.features.kernels import Expansion

    lasts, columns, n_terms = _term_layout(width, tuple(orders))
    spread = np.zeros((weights.shape[1], n_terms))
    spread[:, columns] = weights.T
    shape = float(getattr(basis, "period", getattr(basis, "degree", getattr(basis, "steepness", 0))))
    return Expansion(_KINDS.index(type(basis)), shape, basis.n_basis, width, lasts), columns, spread


def limits(bounds: tuple[Tensor, Tensor] | None, channels: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return np.full(channels, -np.inf), np.full(channels, np.inf)
    return array(bounds[0].flatten()), array(bounds[1].flatten())


def over_starts(run: Callable[..., None], arrays: list[np.ndarray], operations: int) -> None:
    """Call `run` on parts of `arrays` along their first axis, spread over torch's threads."""
    starts = max(1, len(arrays[0]))
    threads = min(torch.get_num_threads(), starts, 1 + operations // _WORTH_A_THREAD)
    count = min(starts, threads * (1 + operations // (threads * _OPERATIONS_AT_ONCE)))
    if count == 1:
        run(*arrays)
        return
    with ThreadPoolExecutor(threads) as pool:  # Ctrl-C cancels the parts that have not begun.
        list(pool.map(run, *(np.array_split(one, count) for one in arrays)))


def step_pieces(steps: int, operations: int) -> list[slice]:
    """A rollout's `steps`, each of that many `operations`, in pieces short enough for Ctrl-C."""
    length = max(1, _OPERATIONS_AT_ONCE // max(1, operations))
    return [slice(first, min(first + length, steps)) for first in range(0, steps, length)]
