"""A saved model remembers what it was fitted on, so that it is not used on other columns by mistake."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning.models.loading import load_model
from karc_lightning.models.stored import StoredModel

_ATTACHMENT = "file"


def _summary(recording: Recording) -> dict[str, Any]:
    timeline = recording.timelines[-1]
    return {
        "names": recording.names if any(recording.columns.values()) or not recording.columns else [],
        "step": timeline.clock.describe() if timeline else None,
        "closed_axes": list(recording.closed_axes),
        "mask": None if recording.mask is None else torch.from_numpy(recording.mask),
    }


def remember_source(model: Any, recording: Recording, angles: Mapping[str, float]) -> None:
    model.attachments[_ATTACHMENT] = _summary(recording) | {"angles": dict(angles)}


class Saved:
    """A fitted `model`, what it is `called` in messages, and the `names`, `angles` and `inputs` of its columns."""

    def __init__(self, given: Any) -> None:
        is_path = isinstance(given, str | os.PathLike)
        model, called = (load_model(Path(given).expanduser()), str(given)) if is_path else (given, "The model")
        if not isinstance(model, StoredModel):
            raise ValueError(f"model must be a fitted model or the path of a checkpoint, not a {type(model).__name__}.")
        if not model.is_fitted:
            raise ValueError(f"{called} holds a fit that did not finish. Resume it, or fit again.")
        self.model, self.called, source = model, called, model.attachments.get(_ATTACHMENT, {})
        self.names, self.angles = source.get("names") or model.column_names.states, source.get("angles", {})
        owners = {f"{part}({name})": name for name in self.angles for part in ("cos", "sin")}
        self.inputs = list(dict.fromkeys(owners.get(name, name) for name in model.column_names.inputs or []))

    def matching(self, recording: Recording, say: Callable[[str], None]) -> tuple[Recording, np.ndarray]:
        """`recording` with its inputs in the model's order, and each value's place in a flat frame of the model."""
        model, called, found, name = self.model, self.called, _summary(recording), recording.path.name
        fitted = model.attachments.get(_ATTACHMENT, found | {"names": model.column_names.states})
        known, present, shape = fitted["names"], found["names"], recording.state_shape
        order: Any = ...
        if known and present and known != present:
            if sorted(known) == sorted(present) and recording.columns:
                order = [known.index(one) for one in present]
            elif set(known) <= set(present) or any(a != b and b in known for a, b in zip_longest(known, present)):
                flags = " ".join(f"--variable {variable!r}" for variable in known[:12])
                raise ValueError(
                    f"{called} was fitted on {listing(known)}, but {name} has {listing(present)}. Pass {flags}."
                )
            else:
                say(f"Warning: the model was fitted on {listing(known)}, and is used on {listing(present)}.")
        # Models of format version 1 or 2 go without the repeat of a periodic grid's first point.
        closed = tuple(fitted["closed_axes"]) * (shape != model.state_shape)
        shape, recording = tuple(size - (axis in closed) for axis, size in enumerate(shape)), self._in_order(recording)
        if (model.state_shape or (1,)) != (shape or (1,)):
            raise ValueError(
                f"{called} was fitted on frames of shape {model.state_shape}, but {name} has {shape}. "
                "Choose the same data with --variable, or fit a new model by leaving out --model."
            )
        if fitted["mask"] is not None and found["mask"] is not None and not torch.equal(fitted["mask"], found["mask"]):
            raise ValueError(f"{name} lacks other points than the data that the model was fitted on. Fit a new model.")
        if (step := fitted["step"]) and found["step"] and step != found["step"]:
            say(f"Warning: the model was fitted on a step of {step}, but {name} has a step of {found['step']}.")
        places = np.arange(math.prod(shape)).reshape(shape)
        return recording, replace(recording, closed_axes=closed, mask=None).restore(places)[order]

    def _in_order(self, recording: Recording) -> Recording:
        wanted, given = getattr(self.model, "n_inputs", 0), recording.inputs[0].shape[1] if recording.inputs else 0
        known, present = self.model.column_names.inputs or [], recording.input_names
        if wanted != given or (known and present and set(known) != set(present)):
            flags = " ".join(f"--input {name!r}" for name in known) or "as many"
            advice = f"Pass {flags}" if wanted else "Leave --input out"
            raise ValueError(f"{self.called} was fitted with {wanted} known input{'s' * (wanted != 1)}. {advice}.")
        order = [present.index(name) for name in known] if known and present else slice(None)
        return replace(recording, inputs=[one[:, order] for one in recording.inputs])
