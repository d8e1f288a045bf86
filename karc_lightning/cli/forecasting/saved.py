"""A saved model remembers what it was fitted on, so that it is not used on other columns by mistake."""

from pathlib import Path
from typing import Any

import torch

from karc_datamodules.files import Recording
from karc_datamodules.files.recording import listing
from karc_lightning.cli.forecasting.grids import find_closed_axes, open_grid
from karc_lightning.cli.reading import say
from karc_lightning.models.loading import load_model

_ATTACHMENT = "file"


def _summary(recording: Recording) -> dict[str, Any]:
    timeline = recording.timelines[-1]
    return {
        "names": recording.names if any(recording.columns.values()) or not recording.columns else [],
        "step": timeline.clock.describe() if timeline else None,
        "closed_axes": list(recording.closed_axes),
        "mask": None if recording.mask is None else torch.from_numpy(recording.mask),
    }


def save_model(model: Any, recording: Recording, path: Path) -> None:
    model.attachments[_ATTACHMENT] = _summary(recording)
    model.save(path)


def load_matching_model(path: Path, recording: Recording) -> tuple[Any, Recording]:
    """The model at `path`, if it suits `recording`; and `recording` on the grid that the model was fitted on."""
    model, name = load_model(path), recording.path.name
    if not model.is_fitted:
        raise ValueError(f"{path} holds a fit that did not finish. Resume it, or fit again.")
    found = _summary(recording)
    fitted = model.attachments.get(_ATTACHMENT, found)
    known, given = fitted["names"], found["names"]
    if known and given and known != given:
        if set(known) <= set(given):
            flags = " ".join(f"--variable {variable!r}" for variable in known[:12])
            raise ValueError(f"{path} was fitted on {listing(known)}, but {name} has {listing(given)}. Pass {flags}.")
        say(f"Warning: the model was fitted on {listing(known)}, and is used on {listing(given)}.")
    if fitted["closed_axes"] and set(fitted["closed_axes"]) <= set(find_closed_axes(recording)):
        recording = open_grid(recording, tuple(fitted["closed_axes"]))
    if (model.state_shape or (1,)) != (recording.state_shape or (1,)):
        raise ValueError(
            f"{path} was fitted on frames of shape {model.state_shape}, but {name} has {recording.state_shape}. "
            "Choose the same data with --variable, or fit a new model by leaving out --model."
        )
    if fitted["mask"] is not None and found["mask"] is not None and not torch.equal(fitted["mask"], found["mask"]):
        raise ValueError(f"{name} lacks other points than the data that {path} was fitted on. Fit a new model.")
    if fitted["step"] and found["step"] and fitted["step"] != found["step"]:
        say(f"Warning: the model was fitted on a step of {fitted['step']}, but {name} has a step of {found['step']}.")
    say(f"Forecasting with {path}. There is no held-out error, since the model may have seen this data.")
    return model, recording
