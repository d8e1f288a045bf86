"""`karc dashboard`: create the Weights & Biases workspace for a project's fits."""

import argparse
import os

from karc_lightning._extras import require
from karc_lightning.reporting.dashboard import build_workspace


def main(argv: list[str]) -> None:
    """Build the workspace, then save it to the user's account or list its panels."""
    parser = argparse.ArgumentParser(prog="karc dashboard", description="Create the Weights & Biases dashboard.")
    parser.add_argument(
        "--project",
        default=os.environ.get("WANDB_PROJECT", "lightning_logs"),
        help="the project of your runs (default: $WANDB_PROJECT, else WandbLogger's own, lightning_logs)",
    )
    parser.add_argument("--entity", default=os.environ.get("WANDB_ENTITY"), help="its user or team (default: yours)")
    parser.add_argument("--dry-run", action="store_true", help="list the panels; needs no account or network")
    options = parser.parse_args(argv)

    if options.dry_run:
        for section in build_workspace(entity=options.entity or "", project=options.project).sections:
            titles = (getattr(panel, "title", None) or panel.table_name for panel in section.panels)
            print(f"{section.name}: {'; '.join(titles)}")
        return
    wandb = require("wandb", "wandb")
    if os.environ.get("WANDB_MODE") in ("offline", "dryrun", "disabled"):
        raise ValueError(
            f"A dashboard is saved on the W&B server, but WANDB_MODE is {os.environ['WANDB_MODE']!r}. "
            "Unset it, or list the panels with --dry-run."
        )
    try:
        entity = options.entity or wandb.Api().default_entity
        workspace = build_workspace(entity=entity, project=options.project).save()
    except Exception as error:  # A refusal's class differs between W&B's versions, and is not always a wandb.Error.
        raise OSError(
            f"W&B did not save the dashboard: {error}. Run `wandb login`, and check that the project "
            f"{options.project!r} exists; its first run creates it."
        ) from error
    print(workspace.url)
