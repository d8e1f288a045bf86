"""A candidate's settings, and the moves by which it grows or shrinks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from karc_lightning.tuning.traits import Traits

_NOISES = (0.0, 1e-6, 1e-4, 3e-3, 3e-2, 1e-1)
_HIGHEST_ORDER, _MOST_STAGES, _MOST_SUBSTEPS = 30, 3, 64
_DEFAULTS = {"stride": 1, "stages": 1, "noise": 0.0, "period": 4.0, "validation_steps": 64, "input_delays": 0}
_TOGGLES = {
    "target": ("increment", "state"),
    "solver": ("primal", "qr"),
    "boundary": ("walls", "periodic"),
    "linear_memory": (True, False),
    **dict.fromkeys(("clip", "gradients", "differences"), (False, True)),
}


@dataclass(frozen=True)
class Candidate:
    """A model of the portfolio's row `name`, which is of a `family`.

    Its `settings` are `KARC`'s, but that a basis's `period` or `degree` stands among them, and that `directions` is a
    number of random combinations. A move such as "delays+,order-" raises or lowers settings, and "clip" toggles one.
    """

    name: str
    family: str
    settings: dict[str, Any]
    moves: tuple[str, ...] = ()

    @property
    def refined(self) -> bool:
        """Whether damped solves follow the closed-form pass."""
        return "refine_steps" in self.settings or "states" in self.settings

    def _stepped(self, name: str, sign: int) -> Any:
        value: Any = self.settings.get(name, _DEFAULTS.get(name))
        if name in _TOGGLES:
            return _TOGGLES[name][value in (None, _TOGGLES[name][0])]
        if name == "noise":
            return _NOISES[min(max(_NOISES.index(value) + sign, 0), len(_NOISES) - 1)]
        if name == "period":
            return round(max(2.1, value * 1.45**sign), 2)
        if name in ("order", "stages", "stencil_radius"):
            return min(max(value + sign, 1), _HIGHEST_ORDER if name == "order" else _MOST_STAGES)
        if name in ("substeps", "validation_steps"):
            return min(max(round(value * (2 if name == "substeps" else 4) ** sign), 1), 4 * _MOST_SUBSTEPS)
        value, step = value or self.settings["delays"], 1 + (name == "derivatives")
        step += name == "n_basis" and self.settings["basis"] == "fourier"  # Sines and cosines come in pairs.
        return max(step, value + sign * step * max(1, round(value / step / (2.5 if sign > 0 else 3.5))))

    def moved(self, move: str) -> "Candidate":
        changes = {
            one.rstrip("+-"): self._stepped(one.rstrip("+-"), -1 if "-" in one else 1) for one in move.split(",")
        }
        return replace(self, settings=self.settings | changes)

    def smaller(self) -> Iterator["Candidate"]:
        """This candidate, and then ever cheaper ones."""
        yield (one := self)
        sizes = [
            name for name in ("substeps", "states", "order", "delays", "stages", "n_basis") if name in self.settings
        ]
        for name in sizes:
            while one.settings[name] > 1 + (name in ("order", "n_basis")):
                yield (one := one.moved(f"{name}-"))

    def arguments(self, traits: Traits, seed: int) -> dict[str, Any]:
        """Those of `KARC`, with the delays cut to the history that the data allows."""
        settings: dict[str, Any] = {"basis": "monomial", "n_basis": 1, "delays": 1, "order": 1} | self.settings
        reach = max(1, (traits.history - 1 - settings.get("differences", 0)) // settings.get("stride", 1) + 1)
        settings |= {name: min(settings[name], reach) for name in ("delays", "input_delays") if name in settings}
        if "states" not in settings:
            settings |= {"ridge": "auto", "validation_steps": min(settings.get("validation_steps", 64), traits.horizon)}
        if options := {name: settings.pop(name) for name in ("period", "degree") if name in settings}:
            settings["basis_options"] = options
        if count := settings.pop("directions", 0):
            # The same first directions for every candidate, so that a larger one holds the smaller.
            rows = np.random.default_rng(seed).normal(size=(count, traits.channels))
            rows /= np.where(traits.ranges > 0, traits.ranges, math.inf)
            settings["combinations"] = [[float(f"{value:.3g}") for value in row] for row in rows]
        if max(settings["delays"], settings.get("input_delays", 1)) == 1:
            settings.pop("stride", None)
        return {name: value for name, value in settings.items() if value != _TOGGLES.get(name, (None,))[0] or value}
