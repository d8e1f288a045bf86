"""PSNR, SSIM and LPIPS of an image against the full run's."""

import os
import pickle
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure

from karc_lightning._extras import require

# Identical images have no finite PSNR, which would make a mean meaningless.
_MAX_PSNR = 100.0
_SSIM_MIN_SIZE = 11
_ALEXNET_MIN_SIZE = 31


def psnr(image: np.ndarray, reference: np.ndarray) -> float:
    """In dB, for images `(height, width, 3)` of 8 bits, or of floats from 0 to 1."""
    return min(float(peak_signal_noise_ratio(_batch(image), _batch(reference), data_range=1.0)), _MAX_PSNR)


def score(image: np.ndarray, reference: np.ndarray, lpips: Any) -> dict[str, float]:
    """The scores that are defined for images `(height, width, 3)`; `lpips` is from `load_lpips`.

    All but one are of the images as they would be saved, in 8 bits. Rounding alone hides any PSNR above about 60 dB.
    """
    unrounded, image, reference = psnr(image, reference), to_bytes(image), to_bytes(reference)
    scores = {"psnr": psnr(image, reference), "unrounded_psnr": unrounded}
    pair, size = (_batch(image), _batch(reference)), min(image.shape[:2])
    if size >= _SSIM_MIN_SIZE:
        scores["ssim"] = float(torch.as_tensor(structural_similarity_index_measure(*pair, data_range=1.0)))
    if lpips is not None and size >= _ALEXNET_MIN_SIZE:
        with torch.no_grad():
            scores["lpips"] = float(lpips(*pair, normalize=True))
    return scores


def to_bytes(image: np.ndarray) -> np.ndarray:
    return image if image.dtype == np.uint8 else (image * 255).round().astype(np.uint8)


def _batch(image: np.ndarray) -> torch.Tensor:
    return torch.tensor(image).permute(2, 0, 1)[None] / (255 if image.dtype == np.uint8 else 1)


def load_lpips(weights: Path | None) -> Any:
    """LPIPS on the AlexNet in the file `weights` or on torchvision's; None, with a note, if that cannot be had."""
    state = _torchvision_alexnet() if weights is None else _read_alexnet(weights)
    if state is None:
        print("LPIPS is left out: AlexNet's weights are not cached or downloadable. See --alexnet.", file=sys.stderr)
        return None
    # The package carries the trained heads. It could only download the backbone, which is therefore set below.
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It calls torchvision in a deprecated way.
        lpips = require("lpips", "diffusion").LPIPS(net="alex", pnet_rand=True, verbose=False)
    try:
        lpips.net.load_state_dict({name: state[f"features.{name.split('.', 1)[1]}"] for name in lpips.net.state_dict()})
    except (KeyError, IndexError, TypeError, RuntimeError) as error:
        raise ValueError(f"{weights} is not the state dict of torchvision's AlexNet: {error!r}") from error
    return lpips


def _read_alexnet(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a readable file of weights. Download AlexNet's again.") from error


def _torchvision_alexnet() -> Any:
    weights = require("torchvision.models", "diffusion").AlexNet_Weights.IMAGENET1K_V1
    cached = Path(torch.hub.get_dir(), "checkpoints", weights.url.rsplit("/", 1)[1])
    if cached.is_file():
        return _read_alexnet(cached)
    if os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "on", "yes", "true"):
        return None
    try:
        return weights.get_state_dict(check_hash=True, weights_only=True)
    except OSError:
        return None
