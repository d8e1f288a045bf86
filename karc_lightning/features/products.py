"""Non-redundant products of basis responses."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor


def terms(width: int, orders: Iterable[int]) -> list[tuple[int, ...]]:
    """The factors of each of the `Products`."""
    return [term for order in orders for term in combinations_with_replacement(range(width), order)]


class Products:
    """All distinct products of r of `width` values for each r in `orders`, lowest order first, then lexicographic."""

    def __init__(self, width: int, orders: Sequence[int], device: torch.device | None = None) -> None:
        self.width, self.orders, self._device = width, sorted(orders), device
        self.size = sum(math.comb(width + order - 1, order) for order in orders)
        self._expanded: tuple[tuple[int, ...], list[tuple[Tensor, Tensor]]] = ((), [])

    @cached_property
    def _factors(self) -> list[tuple[Tensor, Tensor]]:
        """For each order above 1: which product of the order below, times which value."""
        factors = []
        last = torch.arange(self.width, device=self._device)
        for _ in range(1, self.orders[-1]):
            counts = self.width - last
            parent = torch.repeat_interleave(counts)
            last = torch.arange(len(parent), device=self._device) - (counts.cumsum(0) - self.width)[parent]
            factors.append((parent, last))
        return factors

    def __call__(self, values: Tensor) -> Tensor:
        """`(..., width)` to `(..., size)`."""
        levels = self._levels(values, self.orders[-1])
        if len(self.orders) == 1:
            return levels[-1]
        return torch.cat([levels[order - 1] for order in self.orders], -1)

    def of_rows(self, values: Tensor) -> Tensor:
        """`(width, ...)` to `(size, ...)`, which is the faster way for a few large fields."""
        levels = [values]
        for parent, last in self._factors:
            levels.append(levels[-1].index_select(0, parent).mul_(values.index_select(0, last)))
        return torch.cat([levels[order - 1] for order in self.orders])

    def _levels(self, values: Tensor, highest: int) -> list[Tensor]:
        if highest == 1:
            return [values]
        shape, indices = self._expanded  # A rollout repeats one shape, and pays for every call.
        if values.shape != shape:
            sizes = (*values.shape[:-1], -1)
            indices = [(parent.expand(sizes), last.expand(sizes)) for parent, last in self._factors]
            self._expanded = (values.shape, indices)
        levels = [values]
        for parent, last in indices[: highest - 1]:
            levels.append(levels[-1].gather(-1, parent).mul_(values.gather(-1, last)))
        return levels

    @cached_property
    def _quotients(self) -> Tensor:
        """For each factor of each product: that product, the factor, and what is left among the `lower` products."""
        place = {term: row for row, term in enumerate(terms(self.width, range(self.orders[-1])))}
        own = enumerate(terms(self.width, self.orders))
        triples = [(row, term[at], place[term[:at] + term[at + 1 :]]) for row, term in own for at in range(len(term))]
        return torch.tensor(triples, device=self._device).T

    def differentiate(self, weights: Tensor) -> Tensor:
        """The coefficients, for `lower`, of the derivatives of `products @ weights` by each value."""
        if self.orders == [1]:
            return weights.T.reshape(1, weights.numel())
        product, factor, rest = self._quotients
        n_lower = math.comb(self.width + self.orders[-1] - 1, self.width)
        slopes = weights.new_zeros(n_lower, self.width, weights.shape[1])
        return slopes.index_put_((rest, factor), weights[product], accumulate=True).mT.flatten(1)

    def lower(self, values: Tensor, coefficients: Tensor) -> Tensor:
        """The polynomials of one order less with those `coefficients`: `(M, width)` to `(M, outputs * width)`."""
        if self.orders == [1]:
            return coefficients.expand(len(values), -1)
        levels = self._levels(values, self.orders[-1] - 1)
        return torch.addmm(coefficients[0], torch.cat(levels, -1) if len(levels) > 1 else values, coefficients[1:])


class Modulation:
    """From `delays` frames of `own` responses to the state and `known` ones to the inputs: those to the state, the
    newest to the inputs, and the products of the former with the first `modulating` of the latter."""

    def __init__(self, delays: int, own: int, known: int, modulating: int) -> None:
        self._delays, self._own, self._modulating = delays, own, modulating
        self.size = delays * own * (1 + modulating) + known

    def __call__(self, values: Tensor) -> Tensor:
        frames = values.unflatten(-1, (self._delays, -1))
        states, inputs = frames[..., : self._own].flatten(-2), frames[..., -1, self._own :]
        products = inputs[..., : self._modulating, None] * states[..., None, :]
        return torch.cat([states, inputs, products.flatten(-2)], -1)


def product_kernel(power_sums: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
    """The inner product of two vectors' `Products`, from `power_sums[r - 1]` = Σ (x ⊙ y)^r.

    That is a sum of complete homogeneous symmetric polynomials, which Newton's identities give.
    """
    complete = [power_sums[0]]
    for order in range(2, max(orders) + 1):
        total = power_sums[order - 1].clone()
        for lower in range(1, order):
            total.addcmul_(power_sums[lower - 1], complete[order - lower - 1])
        complete.append(total.div_(order))
    return sum((complete[order - 1] for order in orders[1:]), complete[orders[0] - 1])
