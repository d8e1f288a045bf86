"""The portfolio: a table of the models that race, the most widely useful first.

A row has a name, a family, whether it applies to the data, and its first settings. The family says how it grows.
"""

import math
from collections.abc import Iterator
from typing import Any

from karc_lightning.tuning.candidates import Candidate
from karc_lightning.tuning.traits import MOST_CHANNELS, Traits

Row = tuple[str, str, Any, dict[str, Any]]
LINEAR = "linear"
_LINEAR_DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 400)
_FIRST_FEATURES, _FEWEST_FRAMES_TO_REFINE, _LONG_MEMORY = 340, 100, 30
_DECAY_WINDOW, _WIDEST_DECAY = 5, 128
_SMOOTH_CHANGE, _SUBSTEP_CHANGE, _COARSEST_CHANGE = 0.5, 0.06, 1.2

_MOVES = {
    LINEAR: "delays+ delays- target solver",
    "polynomial": "order+ stride+ delays+,order- delays-,order+ order- validation_steps+ delays+ noise+ stride- clip",
    "products": "n_basis+ delays+ stride+ stages+ order+ period- period+ delays- n_basis- noise+ noise- clip solver",
    "additive": "n_basis+ delays+ stages+ delays- n_basis- noise+ target validation_steps+",
    "projections": "directions+ n_basis+ stages+ period+ period- validation_steps+ delays+ noise+",
    "reduced": "components+ components- delays+ delays- target",
    "periodic": "n_basis+ delays+ stages+ linear_memory noise+ stride+ target n_basis- delays-",
    "stencil": "stencil_radius+ n_basis+ delays+ stages+ boundary stride+ noise+ delays-",
    "rate": "substeps+ order- order+ derivatives+ derivatives- gradients",
    "stencil rate": "substeps+ order- order+ stencil_radius+ stencil_radius- boundary",
    "refined linear": "delays+ input_delays+ input_delays- delays-",
    "refined polynomial": "order+ delays+ order+,order+ input_delays+ delays- clip order- stride+",
    "refined additive": "n_basis+ delays+ input_delays+ clip n_basis- stride+",
    "learnt": "n_basis+ combinations+ delays+ input_delays+ input_delays- clip delays- combinations- n_basis-",
    "hidden": "n_basis+ combinations+ states+ clip states- combinations-",
    "state space": "states+ states-",
    "decay": "order+ order+,order+ states+ order- delays+ delays-",
    "polynomial rate": "order+ substeps+ order-",
    "additive rate": "n_basis+ substeps+ n_basis-",
    "learnt rate": "n_basis+ combinations+ substeps+ combinations- n_basis-",
}


def _polynomial(data: Traits, delays: int, **more: Any) -> dict[str, Any]:
    """Of the highest order that keeps it small."""
    width = min(delays, data.history) * data.width
    order = max(one for one in range(2, 31) if one == 2 or math.comb(width + one, one) <= _FIRST_FEATURES)
    return {"delays": delays, "order": order, "target": "increment", "solver": "qr"} | more


def _products(data: Traits, basis: str, **more: Any) -> dict[str, Any]:
    """Pairs of responses, with as many delays, or if those are given as many functions, as keep it small."""
    responses = max(2, math.isqrt(2 * _FIRST_FEATURES) // data.width)
    n_basis = max(2, responses // more["delays"] // 2 * 2) if "delays" in more else more.get("n_basis", 4)
    sizes = {"n_basis": n_basis, "delays": max(1, responses // n_basis), "order": 2}
    return {"basis": basis, "target": "increment"} | sizes | more


def _fields(data: Traits) -> Iterator[Row]:
    dims, grid = data.grid_dims, {"grid_dims": data.grid_dims}
    periodic = grid | {"readout": "periodic", "basis": "monomial", "n_basis": 2, "delays": 2, "target": "state"}
    stencil = periodic | {"readout": "stencil", "stencil_radius": 2, "target": "increment", "solver": "qr"}
    rate = grid | {"substeps": 4, "order": 3, "solver": "qr"}
    tied = rate | {"readout": "periodic", "derivatives": 4 // max(dims, 1)}
    # An observed field has no symmetry, and more points than frames. Its memory should span its daily cycle.
    reduced = {"delays": (data.season or 2) + 2, "components": max(1, min(12, data.frames // 4))}
    yield "convolution", "periodic", dims, periodic | {"validation_steps": 16}
    yield "differential operator", "rate", dims, tied
    yield "linear stencil", "stencil", dims, stencil | {"n_basis": 1, "stencil_radius": 1, "delays": 6, "stride": 3}
    yield "principal components", "reduced", True, reduced | {"target": "increment"}
    yield "few components", "reduced", True, reduced | {"components": min(3, reduced["components"]), "target": "state"}
    yield "gradient operator", "rate", dims, tied | {"order": 2, "derivatives": 4, "gradients": True}
    yield "stencil rate", "stencil rate", dims, rate | {"readout": "stencil", "stencil_radius": 3 - dims}
    deep = {"n_basis": 4, "delays": 8, "stages": 3, "linear_memory": False, "validation_steps": 16}
    yield "deep convolution", "periodic", dims, periodic | deep
    yield "stencil", "stencil", dims, stencil | {"delays": 1}
    yield "deep stencil", "stencil", dims, stencil | {"n_basis": 3, "stages": 2, "boundary": "periodic"}
    yield "long convolution", "periodic", dims, periodic | {"basis": "chebyshev", "n_basis": 6, "delays": 10}
    yield "additive", "additive", True, {"basis": "chebyshev", "n_basis": 3, "delays": 2, "target": "state"}
    yield "polynomial", "polynomial", data.width <= 4 * MOST_CHANNELS, _polynomial(data, 1)


def _refined(data: Traits) -> dict[str, Any]:
    """A window that holds a state of three values."""
    piece = min(max(data.horizon, 200), 1000) if data.n_inputs else 200
    shared = {"refine_steps": piece, "filtered": data.is_noisy, "solver": "qr", "target": "increment"}
    return shared | {"delays": -(-3 // data.channels), "order": 2}


def _hidden(data: Traits, states: int, combinations: int) -> Row:
    settings = {"basis": "sigmoid", "n_basis": 4, "states": states, "combinations": combinations}
    return f"hidden state of {states}", "hidden", True, settings


def _state_space(data: Traits, states: int) -> Row:
    fits = 8 * states * (data.width + 2) <= data.frames * data.channels
    return f"linear state of {states}", "state space", fits, {"states": states}


def _decays(data: Traits) -> Iterator[Row]:
    """A few principal components of a short window, for runs that settle or grow into a cycle."""
    shared = {"delays": -(-_DECAY_WINDOW // data.channels), "scaling": "coordinate" if data.is_narrow else "field"}
    applies = not data.n_inputs and data.channels <= _WIDEST_DECAY
    for states, order in ((2, 5), (3, 3)):
        yield f"decay of {states}", "decay", applies, shared | {"states": states, "order": order}


def _driven(data: Traits) -> Iterator[Row]:
    base = _refined(data)
    shorter, splines = base | {"delays": max(1, base["delays"] - 1)}, {"basis": "bspline", "order": 1, "degree": 1}
    kinked, changes = base | splines | {"n_basis": 24, "combinations": 1}, {"differences": True}
    learnt = base | splines | {"degree": 2, "n_basis": 8, "combinations": 4, "delays": base["delays"] + 2}
    yield "kinked changes", "refined additive", data.integrates, kinked | changes | {"delays": 1}
    yield "cubic changes", "refined polynomial", data.integrates, shorter | changes | {"order": 3}
    yield "linear changes", "refined linear", data.integrates, shorter | changes | {"order": 1}
    yield _hidden(data, max(3, data.channels + 1), 6)
    yield _state_space(data, 4 * data.channels)
    yield _hidden(data, 2, 4)
    yield "refined cubic", "refined polynomial", True, base | {"order": 3}
    yield _state_space(data, 32)
    pairs = {"basis": "fourier", "n_basis": 2, "order": 2, "clip": True, "target": "increment"}
    yield "long products", "products", data.frames > 2000, pairs | {"delays": max(2, 24 // data.width)}
    yield _hidden(data, max(6, data.channels + 3), 8)
    yield "learnt splines", "learnt", True, learnt | {"input_delays": _LONG_MEMORY}
    yield "refined quadratic", "refined polynomial", True, shorter
    yield "refined linear", "refined linear", True, base | {"order": 1, "input_delays": _LONG_MEMORY}
    yield _hidden(data, 1, 2)
    yield "kinked", "learnt", True, kinked
    yield "refined additive", "refined additive", True, shorter | splines | {"n_basis": 4}
    is_a_state = data.channels > 1 and data.change < _SMOOTH_CHANGE
    yield "cubic rate", "polynomial rate", is_a_state, base | {"delays": 1, "order": 3, "substeps": 1}


def _undriven(data: Traits) -> Iterator[Row]:
    base, is_smooth = _refined(data), data.change < _SMOOTH_CHANGE
    # Several columns that change little from frame to frame may be a whole state, which has a rate.
    has_rate = data.channels > 1 and data.change < (_COARSEST_CHANGE if data.is_noisy else _SMOOTH_CHANGE)
    substeps = max(1, math.ceil(math.sqrt(data.change / _SUBSTEP_CHANGE))) if data.is_noisy else 8
    rate, has_map = base | {"delays": 1, "substeps": substeps}, data.is_noisy and not (has_rate and is_smooth)
    chebyshev, splines = {"basis": "chebyshev", "order": 1}, {"basis": "bspline", "order": 1}
    learnt = {"combinations": data.channels, "n_basis": 7} if data.is_noisy else {"combinations": 1, "n_basis": 15}
    embedded = {"order": 3, "delays": base["delays"] + (data.channels == 1), "stride": 1 + is_smooth}
    yield "quadratic rate", "polynomial rate", has_rate, rate
    yield "learnt rate", "learnt rate", has_rate, rate | chebyshev | learnt
    yield "cubic rate", "polynomial rate", has_rate and data.is_noisy, rate | {"order": 3}
    yield "smooth rate", "additive rate", has_rate and data.is_noisy, rate | chebyshev | {"n_basis": 9}
    yield "kinked rate", "additive rate", has_rate and data.is_noisy, rate | splines | {"degree": 1, "n_basis": 20}
    yield "refined quadratic", "refined polynomial", has_map, base | {"delays": max(1, base["delays"] - 1)}
    yield "refined cubic", "refined polynomial", has_map or data.channels == 2, base | embedded
    learnt = {"degree": 2, "n_basis": 8, "combinations": 4, "delays": 2 * base["delays"]}
    yield "learnt splines", "learnt", has_map, base | splines | learnt
    yield _hidden(data, 3, 6)


def _rows(data: Traits) -> Iterator[Row]:
    """A row is made when its turn comes, so it knows by then whether the data is noisy."""
    few, is_free = 1 if data.width > 2 else 3, not data.n_inputs  # Under three coordinates are rarely a whole state.
    for delays in (2, 12):
        yield LINEAR, LINEAR, True, {"delays": delays, "target": "increment"}
    if data.n_runs > 1:
        yield from _decays(data)
    if not data.is_narrow:
        yield from _fields(data)
    else:
        layered = {"basis": "fourier", "n_basis": 10, "delays": few, "directions": 22 // few, "stages": 2}
        layered |= {"target": "increment", "solver": "qr"}  # A two-layer Kolmogorov-Arnold network.
        smooth = {"delays": few, "stages": 3, "noise": 1e-6, "solver": "qr"}
        if not is_free and data.frames >= _FEWEST_FRAMES_TO_REFINE:
            yield from _driven(data)
        yield "polynomial", "polynomial", True, _polynomial(data, few)
        bounded = {"delays": 10, "n_basis": 4} if data.width == 1 else {}
        yield "products", "products", True, _products(data, "fourier", clip=True, **bounded)
        yield "longer polynomial", "polynomial", is_free, _polynomial(data, 2 * few)
        yield "projections", "projections", is_free and (data.ranges > 0).sum() > 1, layered
        if is_free and data.frames >= _FEWEST_FRAMES_TO_REFINE:
            yield from _undriven(data)
    for delays in (1, 5, (data.season or 22) + 2, 64, 200):
        yield LINEAR, LINEAR, delays < 3 * data.history, {"delays": delays, "target": "increment"}
    if data.is_narrow:
        is_clean, sparse = not data.is_noisy, {"stride": 3, "noise": 1e-4, "clip": True, "solver": "primal"}
        yield "staged Chebyshev", "products", True, _products(data, "chebyshev", **smooth)
        yield "strided polynomial", "polynomial", True, _polynomial(data, 3 * few, **sparse)
        yield "longest polynomial", "polynomial", is_clean, _polynomial(data, 3 * few)
        yield "strided products", "products", is_free, _products(data, "fourier", n_basis=2, stride=2, clip=True)
        yield "staged Fourier", "products", is_free, _products(data, "fourier", period=3.0, **smooth)
        yield "wide polynomial", "polynomial", is_free, _polynomial(data, 2 * few, stride=4)
        yield "additive", "additive", True, {"basis": "chebyshev", "n_basis": 3, "delays": 8, "target": "increment"}
        # Kinks and spikes in single coordinates call for many basis functions, and stages then couple them.
        fine = {"basis": "fourier", "n_basis": 40, "period": 3.0, "target": "increment"}
        yield "fine additive", "additive", is_free, smooth | fine | {"noise": 0.0}


def portfolio(data: Traits) -> Iterator[Candidate]:
    """The rows that apply to `data`."""
    for name, family, applies, settings in _rows(data):
        moves = [move for move in _MOVES[family].split() if data.n_inputs or "input_delays" not in move]
        if applies and (not data.retraces or name == LINEAR or "differences" in settings):
            yield Candidate(name, family, settings, tuple(moves))


def linear_portfolio(data: Traits) -> Iterator[Candidate]:
    """Linear autoregression alone, with every number of delays that is worth a try."""
    for delays in _LINEAR_DELAYS:
        yield Candidate(LINEAR, LINEAR, {"delays": delays, "target": "increment"}, ("target", "solver"))
