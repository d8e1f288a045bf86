"""A Weights & Biases workspace over the keys that the models and `ForecastReport` log."""

from typing import Any

from karc_lightning._extras import require

_SETTINGS = ("basis", "n_basis", "delays", "order")


def build_workspace(*, entity: str, project: str) -> Any:
    """The `wandb_workspaces` workspace for `entity/project`. Nothing is sent before its `save()`."""
    workspaces = require("wandb_workspaces.workspaces", "wandb")
    panels = require("wandb_workspaces.reports.v2", "wandb")
    sections = {
        "Test": _evaluation_panels(panels, "test"),
        "Validation": _evaluation_panels(panels, "val"),
        "Settings": _settings_panels(panels),
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="KARC forecasts",
        sections=[workspaces.Section(name=name, panels=content, is_open=True) for name, content in sections.items()],
    )


def _evaluation_panels(panels: Any, split: str) -> list[Any]:
    def valid_time(unit: str, key: str) -> Any:
        metrics = [f"{split}/{key}{suffix}" for suffix in ("", "_min", "_max")]
        return panels.BarPlot(title=f"Valid prediction time in {unit}", metrics=metrics)

    return [
        valid_time("Lyapunov times", "vpt_lyapunov"),
        valid_time("steps", "vpt_steps"),
        panels.BarPlot(title="Short-term NRMSE", metrics=[f"{split}/nrmse"]),
        panels.LinePlot(
            title="Median error against horizon",
            x=f"{split}_curve/step",
            y=[f"{split}_curve/nrmse"],
            title_x="steps",
            title_y="cumulative NRMSE",
            log_y=True,
        ),
        panels.MediaBrowser(title="A typical forecast", media_keys=[f"{split}/forecast"]),
        panels.MediaBrowser(title="Error over all starts", media_keys=[f"{split}/error"]),
        panels.WeavePanelSummaryTable(table_name=f"{split}/starts"),
    ]


def _settings_panels(panels: Any) -> list[Any]:
    score = panels.SummaryMetric("val/vpt_steps")
    columns = [panels.ParallelCoordinatesPlotColumn(metric=panels.Config(name)) for name in _SETTINGS]
    return [
        panels.LinePlot(
            title="Ridge search",
            x="ridge_curve/ridge",
            y=["ridge_curve/score"],
            title_x="ridge",
            title_y="validation score (lower is better)",
            log_x=True,
        ),
        panels.MediaBrowser(title="Chosen ridge", media_keys=["ridge/search"]),
        panels.ScatterPlot(
            title="Valid prediction time against size", x=panels.SummaryMetric("fit/n_features"), y=score, log_x=True
        ),
        panels.ParallelCoordinatesPlot(
            title="Settings against valid prediction time",
            columns=[*columns, panels.ParallelCoordinatesPlotColumn(metric=score)],
        ),
    ]
