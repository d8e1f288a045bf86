"""Reading a fitted model, and taking it away."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag

from karc_lightning._checks import real_number
from karc_lightning._files import atomic_path
from karc_lightning.export.files import onnx_file, python_file
from karc_lightning.export.runtime import advance, differentiate
from karc_lightning.models.karc.committee import Committee
from karc_lightning.models.karc.description import describe


class Portable(Committee):
    """The methods of `KARC` that give its map in another form."""

    def _methods(self) -> list[Any]:
        if "blend" in self.attachments:
            raise ValueError("A model from `forecast` blends KARC with other forecasters. Use a model from `tune`.")
        return [one._fitted for one in self.fitted_members]

    def equations(self, time_step: float = 1.0, *, grid_spacing: float | list[float] = 1.0) -> dict[str, Any]:
        """For each column, a SymPy expression in the data's units: its rate, or for a map its next value.

        `time_step` is the time between frames, and `grid_spacing` the distance between a field's points on each axis.
        """
        from karc_lightning.models.karc.formulas import formulas  # SymPy is slow to import.

        if not (readable := self.attachments.get("readable", {"fits": True}))["fits"]:
            warnings.warn(readable["verdict"], stacklevel=2)
        spacing = [real_number("grid_spacing", one) for one in np.ravel(grid_spacing)]
        return formulas(self._methods(), real_number("time_step", time_step), spacing)

    def linearize(self, history: Any, *, inputs: Any = None, time_step: float = 1.0) -> Any:
        """A discrete `scipy.signal.StateSpace` of deviations from the end of `history`, in the data's units.

        `inputs` has a row for each frame of `history`, and the last is the operating point. The output is the newest
        frame. Each column of a committee follows the members that make its median there.
        """
        from scipy.signal import StateSpace

        model, systems = describe(self._methods()), []
        given = (one.detach().cpu() if torch.is_tensor(one) else one for one in (history, inputs))
        for one, point in zip(model.members, model.points(*given), strict=True):
            (reached, slopes), size = differentiate(partial(advance, one), point), len(one.kept)
            slopes, at = slopes * one.half_range[:size, None] / one.half_range, one.newest[-model.channels :]
            frame = reached[at] * one.half_range[at] + one.centre[at]
            systems.append((slopes[:, :size], slopes[:, size:], np.eye(size)[at], frame))
        transitions, drives, outputs, frames = zip(*systems, strict=True)
        ranks, counts = np.argsort(np.argsort(frames, 0), 0), np.isfinite(frames).sum(0)
        shares = np.mean([ranks == (counts - 1) // 2, ranks == counts // 2], 0)
        used = np.flatnonzero(shares.any(1))
        a, b = block_diag(*(transitions[at] for at in used)), np.vstack([drives[at] for at in used])
        c = np.hstack([shares[at, :, None] * outputs[at] for at in used])
        return StateSpace(a, b, c, np.zeros((len(c), b.shape[1])), dt=real_number("time_step", time_step))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a `.py` file that needs only NumPy and has `forecast`, or an `.onnx` graph of one step."""
        if (write := {".py": python_file, ".onnx": onnx_file}.get(Path(path).suffix.lower())) is None:
            raise ValueError(f"Cannot export to {path}. Give a name that ends in .py or .onnx.")
        model = describe(self._methods())
        if any(callable(member.basis) for member in model.members):
            raise ValueError("A basis of your own is PyTorch code, which cannot be exported. Use a built-in basis.")
        content = write(model)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
