"""A fitted KARC as SymPy expressions: the exported code, run on symbols. Names become symbols, and are never parsed."""

import math
from functools import partial
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np
import sympy

from karc_lightning.export.runtime import readout, responses
from karc_lightning.models.karc.description import describe, plain_basis, products

_ROUNDING = 1e-12
_sin = np.frompyfunc(sympy.sin, 1, 1)


def _names(given: list[str] | None, letter: str, count: int, taken: list[str]) -> list[str]:
    names = given or [f"{letter}{at if count > 1 else ''}" for at in range(count)]
    return _names([f"{name}'" for name in names], letter, count, taken) if set(names) & set(taken) else names


def _tidy(expression: Any, reach: dict[Any, float], scale: float) -> Any:
    """Expanded, without what rounding leaves of the terms that cancel. No symbol goes beyond its `reach`."""
    terms = sympy.Add.make_args(sympy.expand(expression))
    sizes = [abs(term.xreplace(reach)) for term in terms]
    least = _ROUNDING * max(scale, *sizes)
    return sympy.Add(*(term for term, size in zip(terms, sizes, strict=True) if size > least))


def of_table(method: Any, time_step: float) -> dict[str, Any]:
    model = describe([method])
    member, columns = model.members[0], _names(model.columns, "x", model.channels, [])
    known = _names(model.input_columns, "u", model.n_inputs, columns)
    made = _names(None, "z", len(member.newest) - model.channels, columns + known) + columns
    windows = (made, member.span), (known, member.input_span)
    names = [
        f"{name}[t-{lag}]" if lag else name for some, span in windows for lag in range(span)[::-1] for name in some
    ]
    symbols = np.array([sympy.Symbol(name) for name in names])
    member.basis = partial(responses, member.basis, sin=_sin)
    centre, half_range = member.centre[member.newest], member.half_range[member.newest]
    outputs = readout(member, (symbols[None] - member.centre) / member.half_range)[0] * half_range
    reach = dict(zip(symbols, abs(member.centre) + member.half_range, strict=True))
    tidy = map(_tidy, outputs if member.substeps else outputs + centre, [reach] * len(made), half_range)
    return {name: one / time_step if member.substeps else one for name, one in zip(made, tidy, strict=True)}


def of_field(method: Any, time_step: float, spacing: list[float]) -> dict[str, Any]:
    """The tied rate's weights are by derivative, feature and channel, and its unit of length is `spacing` / π."""
    settings, layout, side = method.settings, method.design.layout, vars(method.side)
    axes, names = sympy.symbols("x y z x4")[: len(layout.grid)], _names(None, "u", layout.channels, [])
    fields = np.array([sympy.Function(name)(*axes) for name in names])
    centre, half_range = (layout.to_frames(one)[0, 0].cpu().numpy() for one in vars(method.scaling).values())
    matrix, offset, input_centre, input_range = (one.cpu().numpy() for one in list(side.values())[:4])
    known = np.array([sympy.Symbol(name) for name in _names(method.names.inputs, "f", len(input_centre), names)])
    scaled, units = (fields - centre) / half_range, np.broadcast_to(spacing, len(axes)) / math.pi
    arguments = np.r_[scaled, scaled @ matrix + offset, (known - input_centre) / input_range]
    factors = np.transpose(responses(plain_basis(method.basis), arguments, _sin)).ravel()
    terms = [factors[list(term)].prod() for term in products(len(factors), method.design.orders)]
    features = [*scaled, *(terms[at] for at in method._nonlinear)]
    if settings.gradients:
        slopes = [np.array([one.diff(axis) for axis in axes]) * units for one in scaled]
        features += np.ravel([a * b for a, b in combinations_with_replacement(slopes, 2)]).tolist()
        features += np.ravel([scaled[a] * slopes[b] for a, b in combinations(range(len(scaled)), 2)]).tolist()
    features.append(float(method.intercept[0].real) / math.sqrt(layout.sites))
    reach = dict(zip([*fields, *known], np.r_[abs(centre) + half_range, abs(input_centre) + input_range], strict=True))
    reach |= {one.diff(axis): size / unit for one, size in zip(fields, half_range) for axis, unit in zip(axes, units)}
    powers = [
        one for one in product(range(settings.derivatives + 1), repeat=len(axes)) if sum(one) <= settings.derivatives
    ]
    rates = {}
    for name, weights, scale in zip(names, method.stages[0]["weights"].permute(2, 0, 1).cpu().numpy(), half_range):
        parts = [_tidy(one, reach, 0) for one in scale * weights @ features]
        rate = sum(part.diff(*zip(axes, power)) * np.prod(units**power) for part, power in zip(parts, powers))
        mean = sympy.Function("mean")(parts[-1]) if settings.gradients and parts[-1] != 0 else 0
        rates[name] = sympy.expand((rate + mean) / time_step)
    return rates
