"""The diffusion benchmark's table, contact sheet and W&B run."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from karc_bench.results import markdown_table
from karc_lightning._extras import require
from karc_lightning._files import atomic_path

_COLUMNS = {
    "alpha": ("α", "{alpha:g}"),
    "method": ("method", "{method}"),
    "full_steps": ("full steps", "{full_steps:.3g}"),
    "psnr": ("PSNR", "{psnr:.1f}"),
    "unrounded_psnr": (
        "unrounded: median [range]",
        "{unrounded_psnr_median:.1f} [{unrounded_psnr_min:.1f}, {unrounded_psnr_max:.1f}]",
    ),
    "ssim": ("SSIM", "{ssim:.4f}"),
    "lpips": ("LPIPS", "{lpips:.5f}"),
    "speedup": ("speed-up", "{speedup:.2f}"),
    "calibration_passes": ("calibration", "{calibration_passes} passes, {calibration_seconds:.0f} s"),
}


def results_table(rows: list[dict[str, Any]]) -> str:
    """The rows, without the columns that were not measured."""
    columns = {key: column for key, column in _COLUMNS.items() if any(row.get(key) is not None for row in rows)}
    cells = (["" if row[key] is None else cell.format(**row) for key, (_, cell) in columns.items()] for row in rows)
    return markdown_table([heading for heading, _ in columns.values()], cells)


def save_contact_sheet(path: Path, prompts: list[str], columns: dict[str, list[np.ndarray]]) -> None:
    """A row for each prompt and a column for each method; `columns` holds images `(height, width, 3)`."""
    inches = 1.1
    figure = Figure(figsize=(inches * (len(columns) + 0.8), inches * (len(prompts) + 0.5)), layout="constrained")
    axes = figure.subplots(len(prompts), len(columns), squeeze=False)
    for column, (name, images) in enumerate(columns.items()):
        axes[0, column].set_title(textwrap.fill(name, 14), fontsize=8)
        for cell, image in zip(axes[:, column], images, strict=True):
            cell.imshow(image)
            cell.set(xticks=[], yticks=[])
    for cell, prompt in zip(axes[:, 0], prompts, strict=True):
        label = textwrap.fill(prompt, 14, max_lines=6, placeholder="…")
        cell.set_ylabel(label, fontsize=8, rotation=0, ha="right", va="center", parse_math=False)
    image_height = next(iter(columns.values()))[0].shape[0]
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=float(np.clip(image_height / inches, 90, 350)))


def log_to_wandb(results: dict[str, Any], sheets: list[Path], folder: Path) -> None:
    wandb = require("wandb", "wandb")
    rows = results["rows"]
    config = {key: value for key, value in results.items() if key != "rows"}
    with wandb.init(job_type="bench-diffusion", config=config, dir=folder) as run:
        table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        images = [wandb.Image(str(sheet), caption=sheet.stem) for sheet in sheets]
        run.log({"diffusion/table": table, "diffusion/contact_sheet": images})
