"""The diffusion benchmark's table, contact sheet and W&B run."""

import textwrap
from pathlib import Path
from types import ModuleType

import numpy as np
from matplotlib.figure import Figure

from karc_bench.results import Record, markdown_table
from karc_lightning._files import atomic_path

_CELLS = {
    "α": "{alpha:g}",
    "method": "{method}",
    "full steps": "{full_steps:.3g}",
    "PSNR": "{psnr:.1f}",
    "unrounded: median [range]": "{unrounded_psnr_median:.1f} [{unrounded_psnr_min:.1f}, {unrounded_psnr_max:.1f}]",
    "SSIM": "{ssim:.4f}",
    "LPIPS": "{lpips:.5f}",
    "speed-up": "{speedup:.2f}",
    "calibration": "{calibration_passes:d} passes, {calibration_seconds:.0f} s",
}


def results_table(rows: list[Record]) -> str:
    def cell(form: str, row: Record) -> str:
        try:
            return form.format(**row)
        except (KeyError, TypeError):  # It was not measured.
            return ""

    return markdown_table([{heading: cell(form, row) for heading, form in _CELLS.items()} for row in rows])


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


def log_to_wandb(wandb: ModuleType, config: Record, rows: list[Record], sheets: list[Path]) -> None:
    with wandb.init(job_type="bench-diffusion", config=config, dir=sheets[0].parent) as run:
        table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        images = [wandb.Image(str(sheet), caption=sheet.stem) for sheet in sheets]
        run.log({"diffusion/table": table, "diffusion/contact_sheet": images})
