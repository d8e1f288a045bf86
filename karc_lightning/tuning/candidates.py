"""The search space: families of models, recipes known to work, and small moves from one candidate to the next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from karc_lightning.fitting.filter import MOST_WINDOW_VALUES

NOISES = (0.0, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
LINEAR_DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 400)
_HIGHEST_ORDER, _MOST_SUBSTEPS = 30, 64
_SHORTEST_GRID = 8
_FEW_COORDINATES = 16
_RECIPE_FEATURES = 340
_SHORTEST_PIECE, _LONGEST_PIECE = 200, 1000
_SHRINKING = {
    "linear": [("delays", 1)],
    "polynomial": [("delays", 1)],
    "products": [("order", 2), ("delays", 2), ("stages", 1), ("n_basis", 2), ("delays", 1)],
    "additive": [("delays", 2), ("stages", 1), ("n_basis", 2), ("delays", 1)],
    "projections": [("delays", 1), ("directions", 4), ("n_basis", 4), ("stages", 1)],
    "learnt": [("directions", 2), ("n_basis", 6), ("input_delays", 12), ("directions", 1)],
    "periodic": [("delays", 3), ("stages", 1), ("n_basis", 2), ("delays", 1), ("n_basis", 1)],
    "rate": [("substeps", 1), ("order", 2)],
    "stencil rate": [("substeps", 1), ("radius", 1), ("order", 2)],
    "reduced": [("directions", 2), ("delays", 1)],
    "stencil": [("delays", 2), ("stages", 1), ("radius", 1), ("n_basis", 1), ("delays", 1)],
}
"""What each family gives up to get smaller, in order, and down to what."""


@dataclass(frozen=True)
class Candidate:
    """A point of the search space. Each family reads only the fields that concern it."""

    family: str
    """Dense readouts: "linear", "polynomial", "products", "additive", "projections", "learnt", "reduced".
    Shared: "periodic", "stencil", "stencil rate", and "rate", which is periodic."""
    delays: int = 1
    order: int = 2
    stride: int = 1
    basis: str = "fourier"
    n_basis: int = 4
    period: float = 4.0
    stages: int = 1
    target: str = "increment"
    noise_level: int = 0
    clip: bool = False
    precise: bool = False
    """Whether to solve through QR."""
    lookahead: int = 64
    """The length of the rollouts that choose λ."""
    directions: int = 20
    """How many combinations a model expands: random "projections", "learnt" ones, or "reduced" components."""
    radius: int = 2
    boundary: str = "walls"
    linear_memory: bool = True
    substeps: int = 0
    derivatives: int = 4
    gradients: bool = False
    refined: bool = False
    """Whether damped solves follow the closed-form pass. Only such candidates read the fields below."""
    filtered: bool = False
    input_delays: int = 0
    differences: bool = False
    degree: int = 3

    @property
    def is_field_rate(self) -> bool:
        return self.family.endswith("rate")

    def resized(self, direction: int) -> "Candidate":
        """The next larger (1) or smaller (-1) model of this kind; the same one if there is none.

        Clean data, which is what `precise` is for, gains from a finer basis, and noisy data from a longer memory.
        """
        if self.is_field_rate and direction > 0:
            return replace(self, substeps=min(2 * self.substeps, _MOST_SUBSTEPS))
        if self.family == "polynomial" and 2 <= self.order + direction <= _HIGHEST_ORDER:
            return replace(self, order=self.order + direction)
        if self.family in ("projections", "reduced") and direction > 0:
            return replace(self, directions=self.directions + 1 + self.directions // 8)
        by_basis = self.precise and self.family in ("products", "additive")
        if by_basis and self.n_basis + direction > 4:
            return replace(self, n_basis=self.n_basis + direction * (2 + self.n_basis // 16 * 2))
        if direction > 0:
            return self if self.family == "polynomial" else replace(self, delays=self.delays + 1 + self.delays // 5)
        for name, least in _SHRINKING[self.family]:
            if (value := getattr(self, name)) > least:
                return replace(self, **{name: max(least, value - 1 - value // 4)})
        return self


class Space:
    """The candidates that suit states spanning `ranges` `(*state)`, and a history of at most `longest_history`."""

    def __init__(
        self,
        ranges: np.ndarray,
        *,
        n_inputs: int,
        longest_history: int,
        horizon: int,
        season: int | None,
        n_frames: int,
    ) -> None:
        state_shape, self._ranges = ranges.shape, np.where(ranges > 0, ranges, np.inf).reshape(-1)
        self._width, self._longest_history = math.prod(state_shape) + n_inputs, longest_history
        self._season, self._most_components = season, max(1, min(ranges.size, n_frames // 4))
        self.channels, self.n_inputs = math.prod(state_shape), n_inputs
        self._piece = min(max(horizon, _SHORTEST_PIECE), _LONGEST_PIECE) if n_inputs else _SHORTEST_PIECE
        long_axes = [size >= _SHORTEST_GRID for size in state_shape]
        is_field = math.prod(state_shape) > _FEW_COORDINATES and long_axes[-1]
        self._grid_dims = (2 if long_axes[-2:] == [True, True] else 1) if is_field else 0
        self.families = ["linear", "additive"]
        self.families += ["polynomial", "products"] * (self._width <= 4 * _FEW_COORDINATES)
        self.families += ["projections"] * (int((ranges > 0).sum()) >= 2 and ranges.size <= _FEW_COORDINATES)
        self.families += ["periodic", "stencil"] * is_field
        self.families += ["reduced"] * (ranges.size > _FEW_COORDINATES)

    def distributions(self) -> dict[str, BaseDistribution]:
        """Optuna's view of `Candidate`."""
        choices: dict[str, list[Any]] = {
            "family": self.families,
            "basis": ["fourier", "chebyshev", "bspline", "monomial"],
            "target": ["increment", "state"],
            "lookahead": [16, 64, 256],
            "boundary": ["walls", "mirror", "periodic"],
            **{name: [False, True] for name in ("clip", "precise", "linear_memory")},
        }
        return {
            **{name: CategoricalDistribution(values) for name, values in choices.items()},
            "delays": IntDistribution(1, self._longest_history, log=True),
            "order": IntDistribution(2, _HIGHEST_ORDER, log=True),
            "stride": IntDistribution(1, 12, log=True),
            "n_basis": IntDistribution(1, 160, log=True),
            "period": FloatDistribution(2.1, 16.0, log=True),
            "stages": IntDistribution(1, 3),
            "noise_level": IntDistribution(0, len(NOISES) - 1),
            "directions": IntDistribution(1, 160, log=True),
            "radius": IntDistribution(1, 3),
        }

    def within_range(self, candidate: Candidate) -> Candidate:
        """`candidate`, moved into the ranges of `distributions` and the history that the data allow."""
        ranges = {
            name: one for name, one in self.distributions().items() if not isinstance(one, CategoricalDistribution)
        }
        moved = {name: min(max(getattr(candidate, name), one.low), one.high) for name, one in ranges.items()}  # type: ignore[attr-defined]
        if candidate.family == "linear":
            moved["stride"] = 1
        elif candidate.family == "reduced":
            moved["directions"] = min(moved["directions"], self._most_components)
        elif candidate.family == "products":
            moved["order"] = min(moved["order"], 4)
        moved["differences"] = candidate.differences and self._longest_history > 1
        reach = (self._longest_history - 1 - moved["differences"]) // moved["stride"] + 1
        if candidate.refined:
            moved["input_delays"] = min(candidate.input_delays, reach) if self.n_inputs else 0
            reach = min(reach, (MOST_WINDOW_VALUES // self.channels - 2) // moved["stride"] + 1)
        moved["delays"] = min(moved["delays"], reach)
        return replace(candidate, **moved)

    def settings(self, candidate: Candidate) -> dict[str, Any]:
        """The arguments of `KARC`, but for λ and the solver. Those left at their defaults are left out."""
        one, family = candidate, candidate.family
        settings: dict[str, Any] = {"basis": "monomial", "n_basis": 1, "delays": one.delays, "order": 1}
        if one.is_field_rate:
            settings |= {"order": one.order, "substeps": one.substeps, "grid_dims": self._grid_dims}
            if family == "rate":
                settings |= {"readout": "periodic", "derivatives": one.derivatives}
                settings |= {"gradients": True} if one.gradients else {}
            else:
                settings |= {"readout": "stencil", "stencil_radius": one.radius, "boundary": one.boundary}
            return settings | ({"clip": True} if one.clip else {})
        if family in ("polynomial", "products"):
            settings["order"] = one.order
        if family not in ("linear", "polynomial"):
            fewest = {"bspline": one.degree + 1, "fourier": 2}.get(one.basis, 2 if family == "additive" else 1)
            n_basis = max(one.n_basis, fewest)
            settings |= {"basis": one.basis, "n_basis": n_basis + n_basis % 2 * (one.basis == "fourier")}
            if one.basis == "fourier":
                settings["basis_options"] = {"period": round(one.period, 2)}
            if one.basis == "bspline" and one.degree != 3:
                settings["basis_options"] = {"degree": one.degree}
            if n_basis > 1 and one.stages > 1:
                settings["stages"] = one.stages
        if family == "reduced":
            settings["components"] = one.directions
        if family == "projections":
            # The same first directions for every candidate, so that a larger one holds the smaller.
            directions = np.random.default_rng(0).normal(size=(one.directions, len(self._ranges))) / self._ranges
            settings["combinations"] = [[float(f"{value:.3g}") for value in row] for row in directions]
        if family in ("periodic", "stencil"):
            settings |= {"readout": family, "grid_dims": self._grid_dims}
            if not one.linear_memory and one.basis in ("monomial", "chebyshev") and settings["n_basis"] > 1:
                settings["linear_memory"] = False
        if family == "stencil":
            settings |= {"stencil_radius": one.radius, "boundary": one.boundary}
        if one.stride > 1 and one.delays > 1:
            settings["stride"] = one.stride
        settings["target"] = one.target
        if one.refined:
            parts = {"combinations": one.directions * (family == "learnt"), "substeps": one.substeps}
            parts |= {
                "input_delays": one.input_delays * (one.input_delays != one.delays),
                "differences": one.differences,
            }
            parts |= {"refine_steps": self._piece, "filtered": one.filtered}
            settings |= {name: value for name, value in parts.items() if value}
        if family != "linear" or one.refined:
            settings |= ({"noise": NOISES[one.noise_level]} if one.noise_level else {}) | (
                {"clip": True} if one.clip else {}
            )
        return settings

    def _sized(self, candidate: Candidate) -> Candidate:
        """The largest polynomial or products model like `candidate` with about `_RECIPE_FEATURES` features."""

        def features(one: Candidate) -> int:
            responses = one.delays * self._width * (one.n_basis if one.family == "products" else 1)
            return math.comb(responses + one.order, one.order)

        while (larger := candidate.resized(1)) != candidate and features(larger) <= _RECIPE_FEATURES:
            candidate = larger
        return candidate

    def recipes(self) -> list[Candidate]:
        """Strong, small starting points, the most widely useful first."""
        noisy = Candidate("products", clip=True)
        clean = Candidate("polynomial", precise=True)
        few = 1 if self._width > 2 else 3  # Fewer than three coordinates are rarely the whole state.
        smooth = Candidate("products", delays=few, period=3.0, stages=3, noise_level=2, precise=True)
        # With two stages, a two-layer Kolmogorov-Arnold network. It wins where polynomials converge slowly.
        layered = Candidate("projections", n_basis=10, delays=few, directions=22 // few, stages=2, precise=True)
        dense = [
            replace(clean, delays=few),
            replace(noisy, delays=10) if self._width == 1 else noisy,
            replace(clean, delays=2 * few),
            replace(smooth, basis="chebyshev"),
            replace(clean, delays=3 * few, stride=3, noise_level=5, precise=False, clip=True),
            replace(clean, delays=3 * few),
            replace(noisy, n_basis=2, stride=2),
            smooth,
            replace(clean, delays=2 * few, stride=4),
            replace(noisy, n_basis=2, order=3, stride=3),
        ]
        additive = Candidate("additive", basis="chebyshev", n_basis=3, delays=8 if self._width <= 16 else 2)
        # Kinks and spikes in single coordinates call for many basis functions, and stages then couple them.
        fine = Candidate(
            "additive", n_basis=40 if self._width <= 16 else 8, period=3.0, delays=few, stages=3, precise=True
        )
        recipes = [*map(self._sized, dense), additive, fine]
        recipes[3:3] = [layered, replace(layered, n_basis=8, stages=3)]
        # An observed field has no symmetry, and more points than frames. Its memory should span its daily cycle.
        reduced = Candidate("reduced", basis="monomial", n_basis=1, delays=(self._season or 2) + 2, directions=12)
        recipes[1:1] = few_components = [reduced, replace(reduced, directions=3, target="state")]
        if self._grid_dims:
            periodic = Candidate("periodic", basis="monomial", n_basis=2, delays=2, target="state", lookahead=16)
            stencil = replace(periodic, family="stencil", target="increment", precise=True)
            recipes = [
                periodic,
                Candidate("rate", order=3, substeps=4, derivatives=4 // self._grid_dims, precise=True),
                replace(stencil, n_basis=1, radius=1, delays=6, stride=3),
                *few_components,
                Candidate("rate", substeps=4, gradients=True, precise=True),
                Candidate("stencil rate", order=3, substeps=4, radius=3 - self._grid_dims, precise=True),
                replace(periodic, n_basis=4, delays=8, stages=3, linear_memory=False),
                replace(stencil, delays=1),
                replace(stencil, n_basis=3, stages=2, boundary="periodic"),
                replace(periodic, basis="chebyshev", n_basis=6, delays=10),
                replace(additive, target="state"),
                replace(additive, basis="fourier", n_basis=8, period=8.0, delays=4, target="state"),
                recipes[0],
            ]
        return [recipe for recipe in recipes if recipe.family in self.families or recipe.is_field_rate]

    def neighbours(self, one: Candidate) -> Iterator[Candidate]:
        """`one` with a single change, the changes that help most often first."""
        if one.is_field_rate:
            yield from (replace(one, order=one.order - 1), one.resized(1), replace(one, order=one.order + 1))
            yield from (replace(one, derivatives=max(2, one.derivatives + change)) for change in (-2, 2))
            yield from (replace(one, radius=one.radius + change) for change in (-1, 1))
            yield from (replace(one, gradients=not one.gradients), replace(one, boundary="periodic"))
            return
        if one.family == "reduced":
            yield from (replace(one, directions=count) for count in (2 * one.directions, one.directions // 2))
        wider = replace(one, stride=one.stride + 1 + one.stride // 3)
        yield from (one.resized(1), wider) if one.precise else (wider, one.resized(1))
        if one.family == "polynomial":
            yield from (replace(one, delays=one.delays + 1).resized(-1), replace(one, delays=one.delays - 1).resized(1))
        yield one.resized(-1)
        changes: list[dict[str, Any]] = [
            {"lookahead": 256 if one.lookahead == 64 else 64},
            {"stages": one.stages + 1},
            {"delays": one.delays + 1},
            {"n_basis": one.n_basis + 2},
            {"noise_level": one.noise_level + 2 if one.noise_level else 2 if one.precise else 5},
            {"stride": one.stride - 1},
            {"precise": True},
            {"period": one.period * 0.7},
            {"order": one.order + 1},
            {"n_basis": one.n_basis - 2},
            {"clip": not one.clip},
            {"noise_level": one.noise_level - 2},
            {"period": one.period * 1.5},
            {"radius": one.radius + 1},
            {"target": "state" if one.target == "increment" else "increment"},
            {"linear_memory": not one.linear_memory},
            {"boundary": "periodic" if one.boundary == "walls" else "walls"},
        ]
        yield from (replace(one, **change) for change in changes)
