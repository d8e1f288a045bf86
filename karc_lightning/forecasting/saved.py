"""A saved model remembers what it was fitted on, so that it is not used on other columns by mistake."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning.forecasting.sources import sliced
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


def _with_matching_inputs(model: Any, recording: Recording, called: str) -> Recording:
    wanted = getattr(model, "n_inputs", 0)
    known, present = model.column_names.inputs or [], recording.input_names
    given = recording.inputs[0].shape[1] if recording.inputs else 0
    if wanted != given or (known and present and set(known) != set(present)):
        flags = " ".join(f"--input {name!r}" for name in known) or "as many"
        advice = f"Pass {flags}" if wanted else "Leave --input out"
        raise ValueError(f"{called} was fitted with {wanted} known input{'s' * (wanted != 1)}. {advice}.")
    if not (known and present):
        return recording
    order = [present.index(name) for name in known]
    return replace(recording, inputs=[one[:, order] for one in recording.inputs], input_names=known)


class Saved(NamedTuple):
    """A fitted `model`, and what messages call it."""

    model: Any
    called: str

    @classmethod
    def of(cls, given: Any) -> "Saved":
        if isinstance(given, Saved):
            return given
        is_path = isinstance(given, str | os.PathLike)
        model, called = (load_model(Path(given).expanduser()), str(given)) if is_path else (given, "The model")
        if not isinstance(model, StoredModel):
            raise ValueError(f"model must be a fitted model or the path of a checkpoint, not a {type(model).__name__}.")
        if not model.is_fitted:
            raise ValueError(f"{called} holds a fit that did not finish. Resume it, or fit again.")
        return cls(model, called)

    @property
    def names(self) -> list[str]:
        return self.model.attachments.get(_ATTACHMENT, {}).get("names") or self.model.column_names.states or []

    @property
    def angles(self) -> dict[str, float]:
        return self.model.attachments.get(_ATTACHMENT, {}).get("angles", {})

    @property
    def inputs(self) -> list[str]:
        """The columns that it takes as known inputs."""
        angles = {f"{part}({name})": name for name in self.angles for part in ("cos", "sin")}
        return list(dict.fromkeys(angles.get(name, name) for name in self.model.column_names.inputs or []))


def matching(saved: Saved, recording: Recording, say: Callable[[str], None]) -> Recording:
    """`recording` as the model reads it, if the two suit each other."""
    model, called = saved
    found, name = _summary(recording), recording.path.name
    fitted = model.attachments.get(_ATTACHMENT, found | {"names": model.column_names.states})
    known, present = fitted["names"], found["names"]
    if known and present and known != present:
        if sorted(known) == sorted(present) and recording.columns:
            recording = replace(sliced(recording, [present.index(variable) for variable in known]), names=known)
        elif set(known) <= set(present) or any(
            one in known and known.index(one) != at for at, one in enumerate(present)
        ):
            flags = " ".join(f"--variable {variable!r}" for variable in known[:12])
            raise ValueError(
                f"{called} was fitted on {listing(known)}, but {name} has {listing(present)}. Pass {flags}."
            )
        else:
            say(f"Warning: the model was fitted on {listing(known)}, and is used on {listing(present)}.")
    # Models of format version 1 or 2 go without the repeat of a periodic grid's first point. `restore` puts it back.
    if (closed := tuple(fitted["closed_axes"])) and recording.state_shape != model.state_shape:
        key = (slice(-1 if axis in closed else None) for axis in range(len(recording.state_shape)))
        recording = replace(sliced(recording, *key), closed_axes=closed)
    recording = _with_matching_inputs(model, recording, called)
    if (model.state_shape or (1,)) != (recording.state_shape or (1,)):
        raise ValueError(
            f"{called} was fitted on frames of shape {model.state_shape}, but {name} has {recording.state_shape}. "
            "Choose the same data with --variable, or fit a new model by leaving out --model."
        )
    if fitted["mask"] is not None and found["mask"] is not None and not torch.equal(fitted["mask"], found["mask"]):
        raise ValueError(f"{name} lacks other points than the data that the model was fitted on. Fit a new model.")
    if fitted["step"] and found["step"] and fitted["step"] != found["step"]:
        say(f"Warning: the model was fitted on a step of {fitted['step']}, but {name} has a step of {found['step']}.")
    which = called.replace("The model", "that model")
    say(f"Forecasting with {which}. There is no held-out error, since the model may have seen this data.")
    return recording
