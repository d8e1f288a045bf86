"""KARC's settings, checked one by one and against each other. `KARC` says what each means."""

from functools import partial
from typing import Any

import numpy as np

from karc_lightning._checks import choice, flag, optional, plain, real_number, whole_number
from karc_lightning.features.layouts import BOUNDARIES
from karc_lightning.features.symmetry import parse_symmetries
from karc_lightning.fitting.method import FitSettings
from karc_lightning.solvers.planning import SOLVERS


def _orders(name: str, order: Any) -> Any:
    if isinstance(order, str):
        return choice(name, order, ["auto"])
    if isinstance(order := plain(name, order), list) and order:
        return sorted({whole_number("Each order", one) for one in order})
    return whole_number(name, order)


def _numbers(name: str, value: Any, example: str, ndim: int | None = None) -> list[Any]:
    try:
        array = np.asarray(plain(name, value), dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if not array.size or not np.isfinite(array).all() or not array.any() or array.ndim != (ndim or array.ndim):
        raise ValueError(f"{name} must be {example}, not {value!r}.")
    return array.tolist()


def _combinations(name: str, value: Any) -> Any:
    example = "a list of rows of coefficients, such as [[1, -1, 0]], or how many to learn"
    return whole_number(name, value) if isinstance(value, int | np.integer) else _numbers(name, value, example, ndim=2)


def _conserved(name: str, value: Any) -> Any:
    return value if isinstance(value, bool) else _numbers(name, value, "True, or weights of the shape of a state")


class KARCSettings(FitSettings):
    """The checks leave plain values, as a checkpoint stores them."""

    checks = FitSettings.checks | {
        **dict.fromkeys(("n_basis", "delays", "stride", "stages", "members", "stencil_radius"), whole_number),
        **dict.fromkeys(("grid_dims", "rank", "components", "derivatives"), optional(whole_number)),
        **dict.fromkeys(("substeps", "input_delays", "refine_steps", "states"), optional(whole_number)),
        **dict.fromkeys(("linear_memory", "clip", "gradients", "velocity", "differences", "filtered"), flag),
        "max_solves": partial(whole_number, minimum=0),
        "modulated": optional(partial(whole_number, minimum=0)),
        "target": partial(choice, known=("auto", "increment", "state")),
        "solver": partial(choice, known=SOLVERS),
        "readout": partial(choice, known=("dense", "periodic", "stencil")),
        "boundary": partial(choice, known=BOUNDARIES),
        "intercept": partial(choice, known=("shared", "local", "none")),
        "basis_options": lambda name, value: plain(name, value) or None,
        "order": _orders,
        "symmetries": lambda _, value: parse_symmetries(value) or None,
        "noise": partial(real_number, allow_zero=True),
        "combinations": optional(_combinations),
        "conserve": _conserved,
    }

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(arguments)
        self.on_grid: bool = self.readout != "dense"
        self.is_field = self.on_grid or self.is_field
        self.is_field_rate = self.on_grid and bool(self.substeps)
        self.n_learnt = self.combinations if isinstance(self.combinations, int) else 0
        self.fixed_combinations = self.combinations if isinstance(self.combinations, list) else []
        self.is_polynomial = self.basis in ("monomial", "chebyshev")
        self.has_linear_term = self.is_polynomial and (not isinstance(self.order, list) or 1 in self.order)
        is_linear = self.is_polynomial and self.n_basis == 1 and self.order in (1, [1])
        self.starts_linear = bool(self.states and (is_linear or self.n_learnt))
        """Whether this is a hidden-state model that starts from the subspace method."""

        self.input_memory: int = self.input_delays or self.delays
        self.span: int = 1 if self.starts_linear else (self.delays - 1) * self.stride + 1 + self.differences
        """The frames of the state that a row is made from."""
        self.history_length = 1 if self.starts_linear else max(self.span, (self.input_memory - 1) * self.stride + 1)

        self.is_refined = bool(self.substeps or self.refine_steps or self.states)
        self.is_resumable = (self.is_refined and not self.is_field_rate) or self.filtered
        measured = self.input_delays, self.differences, self.n_learnt, self.refine_steps, self.states
        self.is_windowed = self.is_resumable or any(measured)
        """Whether any of the parts for measured data is in use."""
        selects = bool(self.filtered or self.refine_steps or (self.states and self.max_solves))
        self.needs_validation = (self.needs_validation or selects) and not self.is_field_rate

        is_plain = not (self.on_grid or self.rank or self.components) and self.modulated is None
        self._is_one_dense_readout = is_plain and self.stages == 1 and self.linear_memory
        self.allows_dual = self._is_one_dense_readout and not self.is_windowed
        """Whether the model's kernel has the closed form that the dual solver needs."""
        self._check_together()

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
