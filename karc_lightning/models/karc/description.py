"""A dense KARC as the plain arrays that `export/runtime.py` steps through.

A member's values are its window of frames (or its hidden state and one frame), then its window of inputs, oldest
first. Each affine map of those is read off the method's own code, from what it makes of the unit vectors and of zero.
"""

import math
from dataclasses import replace
from itertools import product, zip_longest
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from karc_lightning.export.runtime import Model
from karc_lightning.features import products
from karc_lightning.features.state_space import STATE_SPREAD

_MOST_VALUES, _MOST_WEIGHTS = 2048, 2**22


def plain_basis(basis: Any) -> Any:
    """A built-in basis as its name and settings, and any other as a function."""
    if type(basis).__module__.startswith("karc_lightning.bases."):
        return SimpleNamespace(name=basis.name, **{key: one for key, one in vars(basis).items() if key != "options"})
    return lambda x: list(basis(torch.from_numpy(x)).movedim(-1, 0).numpy())


def _plain(**parts: Any) -> SimpleNamespace:
    return SimpleNamespace(**{key: one.cpu().numpy() if torch.is_tensor(one) else one for key, one in parts.items()})


def _stage(n_basis: int, arguments: Tensor, terms: list[tuple[int, ...]], weights: Tensor, linear: Tensor) -> Any:
    """The runtime lists the responses function by function, and then 1, which pads the shorter `terms`."""
    places = np.r_[np.arange(arguments.shape[1] * n_basis).reshape(n_basis, -1).T.ravel(), -1]
    factors = places[np.array(list(zip_longest(*terms, fillvalue=-1)) or [()], int)]
    affine = {"combinations": arguments[:-1] - arguments[-1], "offsets": arguments[-1]}
    return _plain(**affine, factors=factors, weights=weights, linear=linear[:-1] - linear[-1], constant=linear[-1])


def _window_stage(method: Any, windows: Tensor, inputs: Tensor, carried: Tensor) -> Any:
    window, readout, n_basis = method.window, method.stages[-1], method.basis.n_basis
    values, width, weights = window.values(windows, inputs.flatten(1)), window.products.width, readout["weights"]
    older = values.narrow(1, len(window.shift), 0 if window.learnt else window.older_inputs)
    terms = products.terms(width, window.products.orders) + [(width + at,) for at in range(older.shape[1] * n_basis)]
    direct = values @ weights[len(terms) : -1] if window.learnt else 0
    arguments = torch.cat([values @ readout["combinations"][:-1] + readout["combinations"][-1], older], 1)
    return _stage(n_basis, arguments, terms, weights[: len(terms)], carried + direct + window.constant * weights[-1])


def _paper_stages(method: Any, windows: Tensor, inputs: Tensor, carried: Tensor, predicted: Tensor) -> list[Any]:
    design, n_basis, first, stages = method.design, method.basis.n_basis, method.stages[0], list[Any]()
    side = replace(method.side, input_centre=0, input_half_range=1)
    frames = windows.unflatten(1, (-1, carried.shape[1]))[:, :: design.stride].flatten(0, 1)
    arguments = side.append_to(frames, inputs.flatten(0, 1)).reshape(len(windows), -1)
    terms = products.terms(width := arguments.shape[1] * n_basis, design.orders)
    if (modulated := method.settings.modulated) is not None:
        own, known = np.split(np.arange(width).reshape(design.delays, -1), [design.prediction_width], 1)
        terms = [*zip([*own.flat, *known[-1]]), *product(known[-1, : modulated * n_basis], own.flat)]
    for stage in method._split(method.stages):
        weights = torch.cat([stage.delayed, stage.predicted, stage.bias])
        if "frames" in first:  # The dual form weighs each training row, and the readout is their sum.
            responses, lags = method._respond(first["frames"]), range(0, design.history_length, design.stride)
            parts = zip(first["oldest"].split(16), stage.delayed.split(16), strict=True)
            rows: Any = sum(method._row([responses[at + lag] for lag in lags]).T @ part for at, part in parts)
            weights = torch.cat([rows, stage.bias])
        if len(stages) == 1:  # The later stages also take the responses to the prediction of the one before.
            arguments = torch.cat([arguments, side.append_to(predicted, None)], 1)
            terms += [(width + at,) for at in range(design.prediction_width)]
        weights = stage.mix(weights)
        stages.append(_stage(n_basis, arguments, terms, weights[:-1], carried + weights[-1]))
    return stages


def _member(method: Any, first: int) -> SimpleNamespace:
    """`first` is where its state begins in the committee's."""
    settings, channels, n_inputs = method.settings, method.survey.low.numel(), method.survey.n_inputs
    hidden = settings.states or 0
    span, input_span = (1, 1) if hidden else (settings.span, (settings.input_memory - 1) * settings.stride + 1)
    count, made = (size := hidden + span * channels) + input_span * n_inputs, hidden + channels
    if settings.on_grid or count > _MOST_VALUES or method.n_features * made > _MOST_WEIGHTS:
        raise ValueError(
            f"This needs a dense readout, with at most {_MOST_VALUES:,} values in its window and {_MOST_WEIGHTS:,} "
            f"weights. This one is {settings.readout}, and reads {count:,} values through {method.n_features:,} "
            "features. Fit a smaller, dense model, or keep this one as a checkpoint."
        )
    units = torch.eye(count + made + 1, count + made, dtype=torch.float64, device=method.device)
    windows, inputs, predicted = units.tensor_split([size, count], 1)
    newest, drift = windows[:, -made:], None if hidden else method.drift
    carried = 0 * newest if drift is None else drift + newest * (not settings.substeps)
    probes = windows, inputs.reshape(len(units), input_span, n_inputs)[:, :: settings.stride], carried
    parts = {name: method.stages[-1].get(name) for name in ("measurement", "process", "gain")}
    for name, fill in (("centre", 0.0), ("half_range", 1.0)):
        own, side = getattr(method.scaling, name).flatten(), method.planned["side"][name][-n_inputs:][:n_inputs]
        parts[name] = torch.cat([own.new_full([hidden], fill), own.tile(span), side.tile(input_span)])
    parts["low"], parts["high"] = (method.window if hidden else method.constrain).bounds or (-math.inf, math.inf)
    if hidden:
        histories = torch.eye(settings.span * channels + 1).to(units)[:, :-1].unflatten(1, (-1, channels))
        parts |= {"encoder": method.encoder and method.encoder(histories), "spread": STATE_SPREAD}
        parts["longest_run"] = round(1 / float(method.stages[-1].get("solver", method.ratios)[0]))
    parts.update(span=span, input_span=input_span, history_length=method.history_length, lead_in=method.lead_in)
    return _plain(
        **parts,
        basis=plain_basis(method.basis),
        stages=[_window_stage(method, *probes)] if settings.is_windowed else _paper_stages(method, *probes, predicted),
        substeps=settings.substeps or 0,
        into_values=newest[:count].T,
        invariant=method.constrain.invariant,
        newest=np.arange(size - made, size),
        kept=np.r_[made:size, count : count + made, size + n_inputs : count],
        place=first + np.arange(count - n_inputs),
    )


def describe(methods: list[Any]) -> Model:
    """The model that forecasts the median of these fitted `methods`."""
    members, survey, names = list[Any](), methods[0].survey, methods[0].names
    for method in methods:
        members.append(_member(method, sum(len(one.kept) for one in members)))
    reach = {name: max(getattr(one, name) for one in members) for name in ("history_length", "lead_in")}
    sizes = {"state_shape": list(survey.state_shape), "channels": survey.low.numel(), "n_inputs": survey.n_inputs}
    return Model(members=members, columns=names.states, input_columns=names.inputs, **reach, **sizes)
