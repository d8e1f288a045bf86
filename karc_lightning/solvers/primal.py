"""The normal equations, built from one product per lag."""

from typing import Any

import torch
from torch import Tensor

from karc_lightning.features.rows import Delayed, Rows
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.correlation import SpectralCorrelation
from karc_lightning.solvers.linalg import add_inner, solve_shifted, zeros

MOST_LOOSE_EDGES = 512
"""More edge rows than this are multiplied out, into a matrix nearly as large as the Gram matrix."""


class PrimalAccumulator(Accumulator):
    """HᴴH and HᴴY, in O(delays) rather than O(delays²) work and memory.

    Block (a + 1, b + 1) of the delayed features' Gram matrix is block (a, b) plus a product of the frames at the end
    of each series, minus one of those at its start. So the first block row and those edges are all that is kept.

    Args:
        unused: Indices of features whose weights stay zero.
    """

    def __init__(self, unused: list[int] | None = None) -> None:
        self._unused = unused or []
        self._sums: dict[str, Tensor] = {}
        self._starts: list[Tensor] = []
        self._ends: list[Tensor] = []
        self._spectral: SpectralCorrelation | None = None

    def add(self, rows: Rows) -> None:
        delayed = Delayed(rows.delayed.series.contiguous(), rows.delayed.delays, rows.delayed.step)
        series, blocks = delayed.series, delayed.blocks()
        beside = torch.cat([rows.extra, rows.targets], -1)
        *groups, _, width = series.shape
        if not self._sums:
            self._sums = {
                "lags": zeros(delayed.delays, *groups, width, width, like=series),
                "side": zeros(delayed.delays, *groups, width, beside.shape[-1], like=series),
                "corner": zeros(*groups, rows.extra.shape[-1], beside.shape[-1], like=series),
            }
        done = 0
        if SpectralCorrelation.pays_off(delayed):
            self._spectral = self._spectral or SpectralCorrelation(delayed)
            done = self._spectral.add(delayed)
        for lag, block in enumerate(blocks):
            if done < len(delayed):
                add_inner(self._sums["lags"][lag], blocks[0][..., done:, :], block[..., done:, :] if lag else None)
            add_inner(self._sums["side"][lag], block, beside)
        add_inner(self._sums["corner"], rows.extra, beside)
        if delayed.delays > 1:
            span = (delayed.delays - 1) * delayed.step
            start, end = (
                Delayed(edge, delayed.delays - 1, delayed.step).dense().clone()
                for edge in (series[..., :span, :], series[..., -span:, :])
            )
            if self._ends and torch.equal(self._ends[-1], start):  # This series continues the last one.
                self._ends[-1] = end
            else:
                self._add_edges([start], [end])

    def _add_edges(self, starts: list[Tensor], ends: list[Tensor]) -> None:
        # The newest edge stays loose, since the next series may cancel it.
        if self._ends and sum(edge.shape[-2] for edge in self._ends + ends) > MOST_LOOSE_EDGES:
            signed, edges = self._loose_edges()
            if "edges" not in self._sums:
                self._sums["edges"] = zeros(*edges.shape[:-2], edges.shape[-1], edges.shape[-1], like=edges)
            add_inner(self._sums["edges"], signed, edges)
            self._starts, self._ends = [], []
        self._starts += starts
        self._ends += ends

    def _loose_edges(self) -> tuple[Tensor, Tensor]:
        return torch.cat(self._ends + [-start for start in self._starts], -2), torch.cat(self._ends + self._starts, -2)

    def _lags(self) -> Tensor:
        if self._spectral is not None:
            self._spectral.add_to(self._sums["lags"])
            self._spectral = None
        return self._sums["lags"]

    def state(self) -> dict[str, Any]:
        if not self._sums:
            return {}
        return {"sums": self._sums | {"lags": self._lags()}, "starts": self._starts, "ends": self._ends}

    def merge(self, state: dict[str, Any]) -> None:
        if state:
            for name, value in state["sums"].items():
                self._sums[name] = self._sums[name].add_(value) if name in self._sums else value.clone()
            self._add_edges(state["starts"], state["ends"])

    def _gram(self) -> Tensor:
        """HᴴH, valid in its upper triangle."""
        lags, corner = self._lags(), self._sums["corner"]
        width, n_extra = lags.shape[-1], corner.shape[-2]
        n_delayed = len(lags) * width
        gram = zeros(*corner.shape[:-2], n_delayed + n_extra, n_delayed + n_extra, like=lags)
        for lag, block in enumerate(lags):
            gram[..., :width, lag * width : (lag + 1) * width] = block
        if self._ends:
            signed, edges = self._loose_edges()
        for above in range(0, n_delayed - width, width):
            here = above + width
            row = gram[..., here : here + width, here:n_delayed]
            row.copy_(gram[..., above:here, above : n_delayed - width])
            row += signed[..., above:here].mH @ edges[..., above:]
            if "edges" in self._sums:
                row += self._sums["edges"][..., above:here, above:]
        gram[..., n_delayed:] = self._beside()[..., :n_extra]
        gram[..., self._unused, :] = 0
        gram[..., self._unused] = 0
        return gram

    def gram(self) -> Tensor:
        """HᴴH."""
        upper = self._gram().triu_()
        return upper + upper.triu(1).mH

    def _beside(self) -> Tensor:
        return torch.cat([*self._sums["side"], self._sums["corner"]], -2)

    def cross(self) -> Tensor:
        cross = self._beside()[..., self._sums["corner"].shape[-2] :]
        cross[..., self._unused, :] = 0
        return cross

    def solve(self, ridge: float) -> Tensor:
        return solve_shifted(self._gram(), self.cross(), ridge)

    def scale(self) -> float:
        if not self._sums:
            return 0.0
        diagonals = (self._lags()[0].diagonal(0, -2, -1), self._sums["corner"].diagonal(0, -2, -1))
        return float(torch.cat(diagonals, -1).abs().max())

    def solve_cost(self) -> float:
        lags = self._sums["lags"]
        return lags.numel() * len(lags) ** 2 * lags.shape[-1] / 3

    def smallest_singular_value(self) -> float:
        gram = self._gram()
        used = sorted(set(range(gram.shape[-1])) - set(self._unused))
        eigenvalues = torch.linalg.eigvalsh(gram[..., used, :][..., used], UPLO="U")
        # Less the rounding error, so that a bound built on it stays a bound.
        return float((eigenvalues.min() - 1e-15 * eigenvalues.max()).clamp(min=0).sqrt())
