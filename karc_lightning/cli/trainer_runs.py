"""What `karc fit`, `validate`, `test` and `predict` do, and what they print."""

import itertools
import logging
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.utilities.model_helpers import is_overridden

from karc_lightning._files import atomic_path
from karc_lightning.cli.trainer_settings import Settings
from karc_lightning.models.base import MISLEADING_WARNINGS
from karc_lightning.models.loading import load_model
from karc_lightning.models.stored import read_checkpoint
from karc_lightning.reporting.destinations import run_directory

_ROUTINE_MESSAGES = (
    "💡 Tip",
    "TPU available",
    "Seed set to",
    "`Trainer.fit` stopped",
    "Restoring states",
    "Loaded model weights",
)


def run(command: str, arguments: list[str], *, ckpt_path: Path | None, output: Path | None) -> None:
    """Run `command` with LightningCLI's `arguments`."""
    with warnings.catch_warnings(), ExitStack() as undo:
        for message in MISLEADING_WARNINGS:
            warnings.filterwarnings("ignore", message=message)
        for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
            for handler in logging.getLogger(name).handlers:
                handler.addFilter(_is_news)
                undo.callback(handler.removeFilter, _is_news)

        holds_own_model = ckpt_path is not None and _holds_own_model(ckpt_path)
        settings = Settings(command, arguments)
        if command == "fit":
            _fit(settings, ckpt_path)
            return
        if ckpt_path and holds_own_model:
            # The checkpoint knows its own settings, whatever options its fit was given.
            settings.model = load_model(ckpt_path)
            if not settings.model.is_fitted:
                raise ValueError(f"{ckpt_path} is from a fit that did not finish. Pass it to `karc fit` to resume it.")
            ckpt_path = None
        if command == "predict":
            _predict(settings, ckpt_path, output)
        else:
            _score(settings, command, ckpt_path)


def _holds_own_model(path: Path) -> bool:
    state = read_checkpoint(path)["state_dict"].get("_extra_state")
    return isinstance(state, dict) and "model" in state


def _call(settings: Settings, method: str, ckpt_path: Path | str | None, **options: Any) -> Any:
    if method != "fit" or not getattr(settings.trainer.checkpoint_callback, "monitor", None):
        # Every run has a new folder. That matters only to a resumed fit that ranks its checkpoints.
        warnings.filterwarnings("ignore", message="The dirpath has changed")
    try:
        return getattr(settings.trainer, method)(
            settings.model, datamodule=settings.datamodule, ckpt_path=ckpt_path, weights_only=True, **options
        )
    except (RuntimeError, KeyError) as error:
        if "loading state_dict" in str(error):
            raise ValueError(
                f"{ckpt_path} does not hold the weights of this config's model. Use the config.yaml in the folder of "
                "the run that wrote it."
            ) from error
        if "checkpoint contains only the model" in str(error):
            raise ValueError(f"{ckpt_path} holds a model, but no fit to resume. Score it with `karc test`.") from error
        raise


def _fit(settings: Settings, ckpt_path: Path | None) -> None:
    trainer, model = settings.trainer, settings.model
    _call(settings, "fit", ckpt_path)
    scores = {name: float(value) for name, value in trainer.callback_metrics.items()}
    checkpoint = getattr(trainer.checkpoint_callback, "best_model_path", "")
    is_finished = getattr(model, "is_fitted", True)
    if is_finished and is_overridden("test_step", model) and _has_split(settings.datamodule, "test"):
        # Score the checkpoint whose path is printed below, which may be older than the last weights.
        is_earlier = checkpoint and getattr(trainer.checkpoint_callback, "monitor", None)
        for results in _call(settings, "test", checkpoint if is_earlier else None, verbose=False):
            scores |= results
    if not trainer.is_global_zero:
        return
    if not is_finished:
        remedy = "Resume it by passing its checkpoint as --ckpt_path." if checkpoint else "Nothing was saved."
        print(f"The fit stopped before it was done. {remedy}")
    elif "fit/ridge" in scores:
        _print_row(
            "Model",
            f"{type(model).__name__}, {int(scores['fit/n_features']):,} features, ridge {scores['fit/ridge']:.2g}",
        )
    _print_results(settings, [scores], checkpoint)


def _score(settings: Settings, command: str, ckpt_path: Path | None) -> None:
    _require_split(settings, "val" if command == "validate" else "test")
    results = _call(settings, command, ckpt_path, verbose=False)
    if settings.trainer.is_global_zero:
        _print_results(settings, results)


def _predict(settings: Settings, ckpt_path: Path | None, output: Path | None) -> None:
    trainer = settings.trainer
    if trainer.world_size > 1:
        raise ValueError(
            "`karc predict` writes one file, from one process. Add --trainer.devices 1 --trainer.num_nodes 1."
        )
    _require_split(settings, "test")
    batches = _call(settings, "predict", ckpt_path)
    if not batches or not all(isinstance(batch, torch.Tensor) for batch in batches):
        raise ValueError(f"{type(settings.model).__name__}.predict_step must return one tensor for each batch.")
    forecasts = torch.cat(batches).cpu().numpy()
    if output is None:
        folder = run_directory(trainer)
        output = Path("" if "://" in folder else folder) / "forecasts.npy"
    with atomic_path(output) as temporary:
        np.save(temporary, forecasts)
    _print_row("Forecasts", f"{_shown(str(output))}, shaped {forecasts.shape}: starts, steps, state")


def _has_split(datamodule: Any, split: str) -> bool:
    if hasattr(datamodule, "splits"):
        return getattr(datamodule.splits, split, None) is not None
    return is_overridden(f"{split}_dataloader", datamodule)


def _require_split(settings: Settings, split: str) -> None:
    if hasattr(settings.datamodule, "splits") and not _has_split(settings.datamodule, split):
        name, other = ("validation", "test") if split == "val" else ("test", "validate")
        raise ValueError(f"This {type(settings.datamodule).__name__} has no {name} split. Try `karc {other}`.")


def _print_results(settings: Settings, results: list[dict[str, float]], checkpoint: str = "") -> None:
    """The scores of each data loader, then the files of the run."""
    for scores, (split, heading) in itertools.product(results, [("val", "Validation"), ("test", "Test")]):
        own = {name[len(split) + 1 :]: value for name, value in scores.items() if re.match(f"{split}[/_]", name)}
        for line, text in enumerate(_describe(own)):
            _print_row("" if line else heading, text)
    if checkpoint:
        _print_row("Checkpoint", _shown(checkpoint))
    folder = run_directory(settings.trainer)
    for heading, name in (("Config", "config.yaml"), ("Pictures", "report")):
        if get_filesystem(folder).exists(f"{folder}/{name}"):
            _print_row(heading, _shown(f"{folder}/{name}"))


def _describe(scores: dict[str, float]) -> Iterator[str]:
    for key, unit in (("vpt_lyapunov", "Lyapunov times"), ("vpt_steps", "steps")):
        if {key, f"{key}_min", f"{key}_max"} <= scores.keys():
            median, low, high = (f"{round(scores[key + end], 1):g}" for end in ("", "_min", "_max"))
            yield f"valid prediction time {median} {unit} (median; from {low} to {high})"
            if scores.get("vpt_limited"):
                yield "some forecasts stayed valid to the end of the horizon, so their times are lower bounds"
            scores = {name: value for name, value in scores.items() if not name.startswith("vpt_")}
    for name, value in scores.items():
        yield f"{name} {value:.3g}"


def _print_row(heading: str, text: str) -> None:
    print(f"{heading:<12}{text}")


def _shown(path: str) -> str:
    """`path` as one would type it here."""
    if "://" not in path and Path(path).absolute().is_relative_to(Path.cwd()):
        path = str(Path(path).absolute().relative_to(Path.cwd()))
    return shlex.quote(path)


def _is_news(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith(_ROUTINE_MESSAGES)
