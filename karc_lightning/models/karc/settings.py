"""Checking KARC's settings, one by one and against each other."""

from typing import Any

import numpy as np

from karc_lightning._checks import choice, plain, real_number, whole_number
from karc_lightning.bases import Basis
from karc_lightning.features.layouts import BOUNDARIES
from karc_lightning.features.scaling import SCALINGS
from karc_lightning.features.symmetry import parse_symmetries
from karc_lightning.solvers.planning import SOLVERS

_CHOICES = {
    "target": ("auto", "increment", "state"),
    "scaling": SCALINGS,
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


def allows_dual(settings: dict[str, Any]) -> bool:
    """Whether the model's kernel has the closed form that the dual solver needs."""
    plain_dense = settings["readout"] == "dense" and settings["stages"] == 1
    return plain_dense and settings["rank"] is None and settings["linear_memory"]


def _check_together(settings: dict[str, Any]) -> None:
    grid = settings["readout"] != "dense"
    order = settings["order"]
    conflicts = {
        "solver='dual' needs readout='dense', stages=1, linear_memory=True and no rank. Use solver='auto'.": (
            settings["solver"] == "dual" and not allows_dual(settings)
        ),
        "rank needs readout='dense'; a readout shared over the grid is small already.": (
            grid and settings["rank"] is not None
        ),
        "A readout shared over the grid needs one scaling for all of it. Use scaling='field' or 'none'.": (
            grid and settings["scaling"] == "coordinate"
        ),
        "A stencil has no intercept='local'. Use 'shared', or readout='periodic'.": (
            settings["readout"] == "stencil" and settings["intercept"] == "local"
        ),
        "linear_memory=False drops the linear term, so it needs basis='monomial' or 'chebyshev' and order 1 among "
        "the orders.": not settings["linear_memory"]
        and (settings["basis"] not in ("monomial", "chebyshev") or (isinstance(order, list) and 1 not in order)),
    }
    for message, applies in conflicts.items():
        if applies:
            raise ValueError(message)


def checked_settings(given: dict[str, Any]) -> dict[str, Any]:
    """KARC's constructor arguments as checked, plain values."""
    settings = dict(given)
    basis, options = settings["basis"], settings["basis_options"] or {}
    if isinstance(basis, Basis):
        settings["n_basis"], options = basis.n_basis, basis.options | options
    if isinstance(basis, Basis) or (isinstance(basis, type) and issubclass(basis, Basis)):
        settings["basis"] = basis.name
    settings["basis_options"] = plain("basis_options", options) or None
    for name, known in _CHOICES.items():
        settings[name] = choice(name, settings[name], known)
    for name in ("n_basis", "delays", "stride", "stages", "stencil_radius"):
        settings[name] = whole_number(name, settings[name])
    for name in ("rank", "grid_dims"):
        settings[name] = None if settings[name] is None else whole_number(name, settings[name])
    for name in ("linear_memory", "clip"):
        if not isinstance(settings[name], bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {settings[name]!r}.")
    settings["order"] = _orders(settings["order"])
    settings["noise"] = real_number("noise", settings["noise"], allow_zero=True)
    settings["symmetries"] = parse_symmetries(settings["symmetries"]) or None
    if settings["combinations"] is not None:
        example = "a list of rows of coefficients, such as [[1, -1, 0]]"
        settings["combinations"] = _numbers("combinations", settings["combinations"], example, ndim=2)
    if not isinstance(settings["conserve"], bool):
        settings["conserve"] = _numbers("conserve", settings["conserve"], "True, or weights of the shape of a state")
    _check_together(settings)
    return settings
