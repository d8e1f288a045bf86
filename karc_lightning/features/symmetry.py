"""Declared symmetries, used by fitting on every image of the data under them."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from karc_lightning._checks import choice, plain

_SHORTHANDS: dict[str, dict[str, Any]] = {"sign": {"sign": -1}, "reflect": {"reflect": [-1]}}
_LARGEST_GROUP = 16


def parse_symmetries(symmetries: Any) -> list[dict[str, Any]]:
    """Each symmetry as `{"sign": ±1 or one per channel, "reflect": axes of the state}`."""
    parsed = []
    for symmetry in [symmetries] if isinstance(symmetries, str | dict) else plain("symmetries", symmetries or []):
        if not isinstance(symmetry, dict):
            symmetry = _SHORTHANDS[choice("symmetry", symmetry, _SHORTHANDS)]
        for key in symmetry:
            choice("symmetry key", key, _SHORTHANDS)
        sign, axes = plain("sign", symmetry.get("sign", 1)), plain("reflect", symmetry.get("reflect", []))
        axes = axes if isinstance(axes, list) else [axes]
        if any(value not in (1, -1) for value in (sign if isinstance(sign, list) else [sign])):
            raise ValueError(f"A symmetry's sign must be 1, -1 or a list of them, one per channel, not {sign!r}.")
        if any(type(axis) is not int for axis in axes):
            raise ValueError(f"A symmetry's reflect must list axes of the state, such as [-1], not {axes!r}.")
        parsed.append({"sign": sign, "reflect": axes})
    return parsed


def symmetric_images(states: Tensor, symmetries: list[dict[str, Any]]) -> Iterator[Tensor]:
    """`states` `(B, T, *state)` under each element of the group that `symmetries` generate, the identity first."""
    yield states
    shape = tuple(states.shape[2:])
    channels = shape[0] if shape else 1
    group: list[tuple[tuple[int, ...], frozenset[int]]] = [((1,) * channels, frozenset())]
    for symmetry in symmetries:
        sign = symmetry["sign"] if isinstance(symmetry["sign"], list) else [symmetry["sign"]] * channels
        if len(sign) != channels or any(not -len(shape) <= axis < len(shape) for axis in symmetry["reflect"]):
            raise ValueError(
                f"The symmetry {symmetry} does not fit states of shape {shape}. Give one sign for each entry of the "
                "state's first axis, and reflect only axes that the state has."
            )
        axes = frozenset(axis % len(shape) + 2 for axis in symmetry["reflect"])
        if 0 in {axis - 2 for axis in axes} and sign != sign[::-1]:
            raise ValueError(
                f"The symmetry {symmetry} reflects the axis that its signs vary along. Reflect a grid axis."
            )
        composed = [(tuple(a * b for a, b in zip(signs, sign, strict=True)), flips ^ axes) for signs, flips in group]
        group += [element for element in composed if element not in group]
        if len(group) > _LARGEST_GROUP:
            raise ValueError(f"These symmetries make over {_LARGEST_GROUP} images of the data. Declare fewer.")
    for signs, flips in group[1:]:
        factor = torch.tensor(signs).to(states).reshape(-1, *[1] * (len(shape) - 1))
        yield states.flip(sorted(flips)) * factor
