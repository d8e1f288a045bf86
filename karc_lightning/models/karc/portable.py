"""Reading a fitted model, and taking it away."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from karc_lightning._checks import real_number
from karc_lightning._columns import in_order
from karc_lightning._files import atomic_path
from karc_lightning.export.files import onnx_file, python_file
from karc_lightning.export.runtime import advance, differentiate
from karc_lightning.models.karc.committee import Committee
from karc_lightning.models.karc.description import describe, plain_basis

_WRITERS = {".py": python_file, ".onnx": onnx_file}


class Portable(Committee):
    """The methods of `KARC` that give its map in another form."""

    def _methods(self) -> list[Any]:
        if "blend" in self.attachments:
            raise ValueError("A model from `forecast` blends KARC with other forecasters. Use a model from `tune`.")
        return [one._fitted for one in getattr(self, "fitted_members", [self])]

    def equations(self, time_step: float = 1.0, *, grid_spacing: float | list[float] = 1.0) -> dict[str, Any]:
        """For each column, a SymPy expression in the data's units: its rate, or for a map its next value.

        `time_step` is the time between frames, and `grid_spacing` the distance between a field's points on each axis.
        """
        from karc_lightning.models.karc import formulas

        (method, *others), time_step = self._methods(), real_number("time_step", time_step)
        spacing, settings = [real_number("grid_spacing", one) for one in np.ravel(grid_spacing)], method.settings
        obstacles = {
            "it is the median of several fits, which are its `fitted_members`": others,
            "its basis is piecewise, or your own": settings.basis == "bspline" or callable(plain_basis(method.basis)),
            "it has several stages, or over 5,000 terms": method.n_passes > 1 or method.n_fitted_values > 5000,
            "a field needs `derivatives`, without `velocity`": settings.on_grid > bool(settings.derivatives)
            or settings.velocity,
        }
        if reason := next((reason for reason, applies in obstacles.items() if applies), None):
            raise ValueError(f"This model has no short formula: {reason}. Use tune(data, readable=True).")
        if not (readable := self.attachments.get("readable", {"fits": True}))["fits"]:
            warnings.warn(readable["verdict"], stacklevel=2)
        return (
            formulas.of_field(method, time_step, spacing) if settings.on_grid else formulas.of_table(method, time_step)
        )

    def linearize(self, history: Any, *, inputs: Any = None, time_step: float = 1.0) -> Any:
        """A discrete `scipy.signal.StateSpace` of deviations from the end of `history`, in the data's units.

        `inputs` has a row for each frame of `history`, and the last is the operating point. The output is the newest
        frame. Each column of a committee follows the members that make its median there.
        """
        from scipy.linalg import block_diag
        from scipy.signal import StateSpace

        model, systems = describe(self._methods()), []
        recent, is_batch, length = self._recent_frames(in_order(history, model.columns, "history"), 1)
        if is_batch:
            raise ValueError("linearize takes one history, with time first. Call it once for each.")
        known = (
            self._known_inputs(in_order(inputs, model.input_columns, "inputs"), 1, length, 1)[0, :length].cpu().numpy()
        )
        state = model.start(recent[0].cpu().numpy(), known[-recent.shape[1] :])
        for one in model.members:
            point = (np.r_[state[one.place], known[-1]] - one.centre) / one.half_range
            (reached, slopes), size = differentiate(partial(advance, one), point), len(one.kept)
            slopes, at = slopes * one.half_range[:size, None] / one.half_range, one.newest[-model.channels :]
            systems.append(
                (*np.hsplit(slopes, [size]), np.eye(size)[at], reached[at] * one.half_range[at] + one.centre[at])
            )
        transitions, drives, outputs, frames = zip(*systems, strict=True)
        ranks, counts = np.argsort(np.argsort(frames, 0), 0), np.isfinite(frames).sum(0)
        shares = np.mean([ranks == (counts - 1) // 2, ranks == counts // 2], 0)
        used = np.flatnonzero(shares.any(1))
        a, b = block_diag(*(transitions[at] for at in used)), np.vstack([drives[at] for at in used])
        c = np.hstack([shares[at, :, None] * outputs[at] for at in used])
        return StateSpace(a, b, c, np.zeros((len(c), b.shape[1])), dt=real_number("time_step", time_step))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a `.py` file that needs only NumPy and has `forecast`, or an `.onnx` graph of one step."""
        if (write := _WRITERS.get(Path(path).suffix.lower())) is None:
            raise ValueError(f"Cannot export to {path}. Give a name that ends in .py or .onnx.")
        model = describe(self._methods())
        if any(callable(member.basis) for member in model.members):
            raise ValueError("A basis of your own is PyTorch code, which cannot be exported. Use a built-in basis.")
        content = write(model)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
