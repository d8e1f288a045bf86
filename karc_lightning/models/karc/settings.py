"""KARC's settings, checked one by one and against each other. `KARC` says what each means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from karc_lightning._checks import choice, flag, plain, real_number, whole_number
from karc_lightning.features.layouts import BOUNDARIES
from karc_lightning.features.symmetry import parse_symmetries
from karc_lightning.fitting.method import FitSettings
from karc_lightning.solvers.planning import SOLVERS

_COUNTS = ("n_basis", "delays", "stride", "stages", "members", "stencil_radius", "max_solves")
_OPTIONAL_COUNTS = (
    *("grid_dims", "rank", "substeps", "input_delays", "refine_steps"),
    *("states", "derivatives", "components", "modulated"),
)
_FLAGS = ("linear_memory", "clip", "gradients", "velocity", "differences", "filtered")
_CHOICES = {
    "target": ("auto", "increment", "state"),
    "solver": SOLVERS,
    "readout": ("dense", "periodic", "stencil"),
    "boundary": BOUNDARIES,
    "intercept": ("shared", "local", "none"),
}


def _orders(order: Any) -> Any:
    if isinstance(order, str):
        return choice("order", order, ["auto"])
    if isinstance(order := plain("order", order), list) and order:
        return sorted({whole_number("Each order", one) for one in order})
    return whole_number("order", order)


def _numbers(name: str, value: Any, example: str, ndim: int | None = None) -> list[Any]:
    try:
        array = np.asarray(plain(name, value), dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if not array.size or not np.isfinite(array).all() or not array.any() or array.ndim != (ndim or array.ndim):
        raise ValueError(f"{name} must be {example}, not {value!r}.")
    return array.tolist()


@dataclass(kw_only=True)
class KARCSettings(FitSettings):
    """Plain values, as a checkpoint stores them."""

    basis: str
    n_basis: int
    basis_options: dict[str, Any] | None
    delays: int
    stride: int
    order: int | list[int] | str
    target: str
    solver: str
    readout: str
    grid_dims: int | None
    stencil_radius: int
    boundary: str
    intercept: str
    stages: int
    linear_memory: bool
    rank: int | None
    symmetries: list[Any] | None
    combinations: list[list[float]] | int | None
    noise: float
    conserve: bool | list[Any]
    clip: bool
    substeps: int | None
    derivatives: int | None
    gradients: bool
    velocity: bool
    components: int | None
    modulated: int | None
    input_delays: int | None
    differences: bool
    refine_steps: int | None
    max_solves: int
    filtered: bool
    members: int
    states: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.basis_options = plain("basis_options", self.basis_options) or None
        for name, value in vars(self).items():
            if name in _COUNTS or (name in _OPTIONAL_COUNTS and value is not None):
                setattr(self, name, whole_number(name, value, minimum=int(name not in ("max_solves", "modulated"))))
            elif name in _FLAGS:
                setattr(self, name, flag(name, value))
            elif name in _CHOICES:
                setattr(self, name, choice(name, value, _CHOICES[name]))
        self.order, self.symmetries = _orders(self.order), parse_symmetries(self.symmetries) or None
        self.noise = real_number("noise", self.noise, allow_zero=True)
        if isinstance(self.combinations, int | np.integer):
            self.combinations = whole_number("combinations", self.combinations)
        elif self.combinations is not None:
            example = "a list of rows of coefficients, such as [[1, -1, 0]], or how many to learn"
            self.combinations = _numbers("combinations", self.combinations, example, ndim=2)
        if not isinstance(self.conserve, bool):
            self.conserve = _numbers("conserve", self.conserve, "True, or weights of the shape of a state")
        self._check_together()

    @property
    def span(self) -> int:
        """The frames of the state that a row is made from."""
        return 1 if self.starts_linear else (self.delays - 1) * self.stride + 1 + self.differences

    @property
    def input_memory(self) -> int:
        return self.input_delays or self.delays

    @property
    def history_length(self) -> int:
        return 1 if self.starts_linear else max(self.span, (self.input_memory - 1) * self.stride + 1)

    @property
    def n_learnt(self) -> int:
        return self.combinations if isinstance(self.combinations, int) else 0

    @property
    def starts_linear(self) -> bool:
        """Whether this is a hidden-state model that starts from the subspace method."""
        is_linear = self.has_linear_term and self.n_basis == 1 and self.order in (1, [1])
        return bool(self.states) and (is_linear or bool(self.n_learnt))

    @property
    def fixed_combinations(self) -> list[list[float]]:
        return self.combinations if isinstance(self.combinations, list) else []

    @property
    def is_windowed(self) -> bool:
        """Whether any of the parts for measured data is in use."""
        parts = self.input_delays, self.differences, self.refine_steps, self.filtered, self.n_learnt, self.states
        return any(parts) or bool(self.substeps and not self.on_grid)

    @property
    def is_field_rate(self) -> bool:
        return bool(self.substeps) and self.on_grid

    @property
    def has_linear_term(self) -> bool:
        return self.basis in ("monomial", "chebyshev") and (not isinstance(self.order, list) or 1 in self.order)

    @property
    def on_grid(self) -> bool:
        return self.readout != "dense"

    @property
    def allows_dual(self) -> bool:
        """Whether the model's kernel has the closed form that the dual solver needs."""
        return self._is_one_dense_readout and not self.is_windowed

    @property
    def _is_one_dense_readout(self) -> bool:
        is_plain = not (self.on_grid or self.rank or self.components) and self.modulated is None
        return is_plain and self.stages == 1 and self.linear_memory

    def _check_together(self) -> None:
        is_plain = self.delays == self.stages == 1 and self.linear_memory and not self.noise and self.solver != "primal"
        conflicts = {
            "With states, leave out substeps, differences, input_delays, noise, target, "
            "intercept, and combinations that are given as rows.": bool(self.states)
            and (
                any((self.substeps, self.differences, self.input_delays, self.noise, self.fixed_combinations))
                or (self.target, self.intercept) != ("auto", "shared")
            ),
            "A learnt state reads no delayed frames, so leave out stride.": self.starts_linear and self.stride > 1,
            "With states, filtered needs combinations, or the linear model KARC('monomial', 1, order=1).": (
                bool(self.states) and self.filtered and not self.starts_linear
            ),
            "derivatives needs readout='periodic' and substeps, without intercept='local'.": bool(self.derivatives)
            and not (self.readout == "periodic" and self.substeps and self.intercept != "local"),
            "gradients needs derivatives.": self.gradients and not self.derivatives,
            "velocity needs readout='periodic' on a 2-D grid, and substeps.": self.velocity
            and not (self.readout == "periodic" and self.substeps and self.grid_dims != 1),
            "With velocity, leave out combinations.": self.velocity and self.combinations is not None,
            "A field's rate needs delays=1 and stages=1, without noise, linear_memory=False or solver='primal'.": (
                self.is_field_rate and not is_plain
            ),
            "states, input_delays, differences, refine_steps, filtered, learnt combinations and a dense rate need "
            "readout='dense', stages=1 and linear_memory=True, without rank, conserve, components, modulated or "
            "solver='dual'.": (
                self.is_windowed
                and (not self._is_one_dense_readout or self.conserve is not False or self.solver == "dual")
            ),
            "modulated needs readout='dense', order=1 and linear_memory=True.": self.modulated is not None
            and (self.on_grid or self.order not in (1, [1]) or not self.linear_memory),
            "components needs readout='dense', without combinations.": bool(self.components)
            and (self.on_grid or self.combinations is not None),
            "substeps and differences learn how the state changes. Leave out target='state'.": (
                self.target == "state" and bool(self.substeps or self.differences)
            ),
            "With differences, combinations can be learnt but not given. Pass how many to learn.": (
                self.differences and bool(self.fixed_combinations)
            ),
            "solver='dual' needs readout='dense', stages=1, linear_memory=True, and no rank, "
            "components or modulated.": (self.solver == "dual" and not self.allows_dual),
            "rank needs readout='dense'; a readout shared over the grid is small already.": (
                self.on_grid and self.rank is not None
            ),
            "A readout shared over the grid needs one scaling for all of it. Use scaling='field' or 'none'.": (
                self.on_grid and self.scaling == "coordinate"
            ),
            "A stencil has no intercept='local'. Use 'shared', or readout='periodic'.": (
                self.readout == "stencil" and self.intercept == "local"
            ),
            "linear_memory=False drops the linear term, so it needs basis='monomial' or 'chebyshev' and order 1 among "
            "the orders.": not self.linear_memory and not self.has_linear_term,
        }
        for message, applies in conflicts.items():
            if applies:
                raise ValueError(message)
