"""A fitted KARC as SymPy expressions: the exported code, run on symbols. Names become symbols, and are never parsed."""

from dataclasses import astuple
from functools import partial
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np
import sympy

from karc_lightning.export.runtime import readout, responses
from karc_lightning.features import products
from karc_lightning.models.karc.description import describe, plain_basis

_ROUNDING = 1e-12
_sin = np.frompyfunc(sympy.sin, 1, 1)


def _names(given: list[str] | None, letter: str, count: int, taken: list[str]) -> list[str]:
    names = given or [f"{letter}{at if count > 1 else ''}" for at in range(count)]
    return _names([f"{name}'" for name in names], letter, count, taken) if set(names) & set(taken) else names


def _tidy(expression: Any, reach: dict[Any, float], scale: float) -> Any:
    """Expanded, without what rounding leaves of the terms that cancel. No symbol goes beyond its `reach`."""
    terms = sympy.Add.make_args(sympy.expand(expression))
    sizes = [abs(term.replace(sympy.sin, lambda _: 1).xreplace(reach)) for term in terms]
    return sympy.Add(*np.array(terms)[np.greater(sizes, _ROUNDING * max(scale, *sizes))])


def _of_table(method: Any, time_step: float) -> dict[str, Any]:
    (member,) = (model := describe([method])).members
    columns = _names(model.columns, "x", model.channels, [])
    known = _names(model.input_columns, "u", model.n_inputs, columns)
    made = _names(None, "z", len(member.newest) - model.channels, columns + known) + columns
    lagged = [*product(range(member.span)[::-1], made), *product(range(member.input_span)[::-1], known)]
    symbols = np.array([sympy.Symbol(f"{name}[t-{lag}]" if lag else name) for lag, name in lagged])
    member.basis = partial(responses, member.basis, sin=_sin)
    scales = member.half_range[member.newest] / (time_step if member.substeps else 1)
    outputs = readout(member, (symbols[None] - member.centre) / member.half_range)[0] * scales
    outputs = outputs if member.substeps else outputs + member.centre[member.newest]
    reach = dict(zip(symbols, abs(member.centre) + member.half_range, strict=True))
    return {name: _tidy(one, reach, scale) for name, one, scale in zip(made, outputs, scales, strict=True)}


def _of_field(method: Any, time_step: float, spacing: list[float]) -> dict[str, Any]:
    """The tied rate's weights are by derivative, feature and channel, and its unit of length is `spacing` / π."""
    settings, layout, rates = method.settings, method.design.layout, {}
    axes, names = sympy.symbols("x y z w")[: len(layout.grid)], _names(None, "u", layout.channels, [])
    centre, half_range = (layout.to_frames(one)[0, 0].cpu().numpy() for one in vars(method.scaling).values())
    matrix, offset, input_centre, input_range = (one.cpu().numpy() for one in astuple(method.side)[:4])
    fields = np.array([sympy.Function(name)(*axes) for name in names])
    known = np.array([sympy.Symbol(name) for name in _names(method.names.inputs, "f", len(input_centre), names)])
    scaled, units = (fields - centre) / half_range, np.broadcast_to(spacing, len(axes)) / np.pi
    arguments = np.r_[scaled, scaled @ matrix + offset, (known - input_centre) / input_range]
    factors = np.transpose(responses(plain_basis(method.basis), arguments, _sin)).ravel()
    terms = [factors[list(term)].prod() for term in products.terms(len(factors), method.design.orders)]
    features = [*scaled, *(terms[at] for at in method._nonlinear)]
    if settings.gradients:
        slopes = [np.array([one.diff(axis) for axis in axes]) * units for one in scaled]
        features += np.ravel([a * b for a, b in combinations_with_replacement(slopes, 2)]).tolist()
        features += np.ravel([scaled[a] * slopes[b] for a, b in combinations(range(len(scaled)), 2)]).tolist()
    features.append(float(method.intercept[0].real) / layout.sites**0.5)
    reach = dict(zip([*fields, *known], np.r_[abs(centre) + half_range, abs(input_centre) + input_range], strict=True))
    reach |= {one.diff(axis): reach[one] / units[at] for one in fields for at, axis in enumerate(axes)}
    orders = [one for one in np.ndindex(*[settings.derivatives + 1] * len(axes)) if sum(one) <= settings.derivatives]
    for at, weights in enumerate(method.stages[0]["weights"].permute(2, 0, 1).cpu().numpy()):
        parts = [_tidy(one, reach, 0) for one in half_range[at] / time_step * weights @ features]
        rate = sympy.Function("mean")(parts[-1]) if settings.gradients and parts[-1] != 0 else 0
        for part, order in zip(parts, orders, strict=False):
            rate += part.diff(*zip(axes, order, strict=True)) * np.prod(units**order)
        rates[names[at]] = sympy.expand(rate)
    return rates


def formulas(methods: list[Any], time_step: float, spacing: list[float]) -> dict[str, Any]:
    method, settings = methods[0], methods[0].settings
    for obstacle, applies in (
        ("it is the median of several fits, which are its `fitted_members`", len(methods) > 1),
        ("its basis is piecewise, or your own", settings.basis == "bspline" or callable(plain_basis(method.basis))),
        ("it has several stages, or over 5,000 weights", method.n_passes > 1 or method.n_fitted_values > 5000),
        ("its readout is not a local PDE", settings.velocity or (settings.on_grid and not settings.derivatives)),
    ):
        if applies:
            raise ValueError(f"This model has no short formula: {obstacle}. Use tune(data, readable=True).")
    return _of_field(method, time_step, spacing) if settings.on_grid else _of_table(method, time_step)
