"""Which terms of a polynomial the data supports: best-subset selection by Gauss-Newton steps.

Each term has a price, as in the extended Bayesian information criterion, and stays if it lowers the deviance (minus
twice the log likelihood) by more. The Gram matrix of one pass predicts that change for every term, present or absent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

_DAMPING = 1e-13  # Beside a Gram matrix of unit diagonal.
_NEGLIGIBLE_SHARE, _LITTLE_MISFIT, _DISCOUNT, _MOST_ROUNDS, _MOST_STEPS = 1e-4, 1e-3, 0.2, 8, 12


class Law(NamedTuple):
    """`coefficients` `(channels, derivatives, monomials)`, zero for an absent term, and how well they fit."""

    coefficients: np.ndarray
    noise: Any
    deviance: float
    gram: np.ndarray
    """Of the whitened errors' derivatives by the model's weights, with the errors as one more column."""
    misfit: float
    """The error of one step that measurement noise does not explain, as a share of that step's change."""


class Library(ABC):
    """The monomials up to `degree` for `count` observations, of which the model's variables are less by `centres`."""

    def __init__(self, centres: np.ndarray, degree: int, count: int) -> None:
        terms = combinations_with_replacement(range(len(centres) + 1), degree)  # Factor 0 is the constant.
        powers = np.array([np.bincount(term, minlength=len(centres) + 1)[1:] for term in terms])
        self.degrees, own = powers.sum(1), np.roll(powers, -1, 0)[:, None]  # A model's constant comes last.
        self.to_weights = (comb(powers, own) * centres ** (powers - own).clip(0)).prod(2)
        self.count, self.prices = count, np.log(count) + 2 * np.log(comb(len(centres) + self.degrees, self.degrees))

    @abstractmethod
    def measure(self, coefficients: np.ndarray, noise: Any) -> Law:
        """How well these fit, with the noise estimated anew from `noise`."""

    def cost(self, law: Law) -> float:
        return law.deviance + (self.prices * (law.coefficients != 0)).sum()

    def _normal_equations(self, law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the coefficients: the Gram matrix with a unit diagonal, the gradient, and each one's scale in them."""
        change = np.kron(np.eye(law.coefficients[..., 0].size), self.to_weights)
        gram = change.T @ law.gram[:-1, :-1] @ change
        scale = np.sqrt(gram.diagonal().clip(1e-300))
        return gram / scale / scale[:, None] + _DAMPING * np.eye(len(gram)), law.gram[-1, :-1] @ change / scale, scale

    def _refined(self, law: Law) -> Law:
        """With the same terms, and the likeliest coefficients and noise."""
        kept = np.flatnonzero(law.coefficients)
        for _ in range(_MOST_STEPS):
            (gram, gradient, scale), step = self._normal_equations(law), np.zeros(law.coefficients.shape)
            step.flat[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], gradient[kept]) / scale[kept]
            tries = (self.measure(law.coefficients + share * step, law.noise) for share in (1, 0.3))
            before, law = law, next((one for one in tries if one.deviance < law.deviance + 1), law)
            if law.deviance > before.deviance - max(1, 1e-3 * self.count):
                break
        return law

    def _reselected(self, law: Law, discount: float) -> Law:
        """With the terms that should cost the least, at their prices times `discount`."""
        (gram, gradient, scale), shape = self._normal_equations(law), law.coefficients.shape
        present, chosen = law.coefficients.ravel() * scale, np.zeros(shape)
        moments, rows = gradient + gram @ present, np.eye(len(chosen)).repeat(chosen[0].size, 1) * present
        # Without noise, rounding and the integrator's error would be significant, so terms must also matter in size.
        squares = np.abs((rows @ gram * rows).sum(1))[:, None, None] + chosen
        kept = best_subset(gram, moments, (discount * self.prices + 100 * _DAMPING * squares).ravel(), present != 0)
        for _ in range(2):
            chosen[:] = 0
            chosen.flat[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept])
            kept = np.flatnonzero(np.abs(chosen) > _NEGLIGIBLE_SHARE * np.sqrt(squares))
        is_same = np.array_equal(chosen != 0, law.coefficients != 0)
        return law if is_same else self._refined(self.measure(chosen / scale.reshape(shape), law.noise))

    def select(self, starts: list[tuple[np.ndarray, Any]], has_time: Callable[[], bool]) -> Law:
        """The best law that is found from the best of these coefficients and noises. They may be of a lower degree."""
        padded = (np.pad(one, ((0, 0), (0, 0), (0, len(self.to_weights) - one.shape[2]))) for one, _ in starts)
        law = self._refined(min(map(self.measure, padded, (noise for _, noise in starts)), key=self.cost))
        law = self._reselected(law, 1) if law.coefficients[:, 0].all() else law
        for _ in range(_MOST_ROUNDS):
            tried = self._reselected(law, 1) if has_time() else law
            if not self.cost(tried) < self.cost(law) and law.misfit > _LITTLE_MISFIT and has_time():
                # Process noise can hide the terms whose absence causes it, so let in more and then prune.
                tried = self._reselected(self._reselected(law, _DISCOUNT), 1)
            if not self.cost(tried) < self.cost(law) - 1:
                break
            law = tried
        return law


def best_subset(gram: np.ndarray, moments: np.ndarray, prices: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The columns whose residual sum of squares plus `prices` is least, as far as changes of one or two can find.

    The search begins from the mask `start`, from no column and from all. Sweeping a column takes it in or out.
    """
    size, found = len(gram), []

    def sweep(table: np.ndarray, at: int) -> None:
        column, pivot = table[at].copy(), table[at, at]
        table -= np.outer(column, column / pivot)
        table[at] = table[:, at] = column / abs(pivot)
        table[at, at] = -1 / pivot

    for first in (start, np.zeros(size, bool), np.ones(size, bool)):
        table, inside = np.block([[gram, moments[:, None]], [moments, 0]]), first.copy()
        with np.errstate(all="ignore"):
            for at in np.flatnonzero(first).tolist():
                sweep(table, at)
            for _ in range(2 * size):
                pivots, shared, pulls = table.diagonal()[:-1], table[:-1, :-1], table[-1, :-1]
                paid = np.where(inside, -prices, prices)
                single = paid - pulls**2 / pivots
                ratios = shared / pivots[:, None]
                changes = single[:, None] + paid - (pulls - ratios * pulls[:, None]) ** 2 / (pivots - ratios * shared)
                np.fill_diagonal(changes, single)
                best = np.unravel_index(np.nan_to_num(changes, nan=0, neginf=0).argmin(), changes.shape)
                if not changes[best] < -1e-6:
                    break
                for at in dict.fromkeys(best):
                    sweep(table, at)
                    inside[at] = ~inside[at]
        kept = np.flatnonzero(inside)
        explained = moments[kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept])
        found.append((prices[kept].sum() - explained, kept))
    return min(found, key=lambda one: one[0])[1]
