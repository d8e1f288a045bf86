"""The rows of the paper's experiments, as `experiments.yaml` lists them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from karc_lightning._configs import find_config

Settings = dict[str, Any]

_QUICK_CAPS = {"units": 100, "delays": 3, "stages": 2, "washout": 20}
_QUICK_RIDGE = 1e-5


@dataclass(frozen=True)
class System:
    """`datamodule` names a class of `karc_datamodules`. Pictures and the timed rollout are `shown_steps` long."""

    title: str
    datamodule: str
    shown_steps: int
    arguments: Settings = field(default_factory=dict)
    quick_arguments: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class Search:
    """Settings to choose on validation data. Each list is in order, and the search starts from the row's own value.

    It runs with the `smaller` settings on the last `frames` training frames. A run chooses λ again at full size.
    """

    values: dict[str, list[Any]]
    smaller: Settings = field(default_factory=dict)
    frames: int | None = None
    rounds: int = 1
    """How often the search goes through the settings."""


@dataclass(frozen=True)
class Row:
    """One model on one system.

    Args:
        model: A class name, or "config:NAME" for the model of a shipped config.
        steps: The length of validation rollouts, and the first guess at that of test rollouts. None is the longest.
        frames: Fit on only this many of the newest training frames.
        search: How the row is tuned.
        rival: The label of a like row. A run tries that row's tuned settings too, and keeps the better on validation.
        varies: For a sweep, the row whose settings `settings` changes. A sweep is not timed.
        keeps_ridge: Tuned rows and sweeps choose their λ on validation data, unless this is set.
        paper: The published "vpt" and "nrmse".
    """

    system: str
    label: str
    model: str
    settings: Settings = field(default_factory=dict)
    steps: int | None = None
    frames: int | None = None
    search: Search | None = None
    rival: str | None = None
    varies: "Row | None" = None
    keeps_ridge: bool = False
    paper: dict[str, float] | None = None
    note: str = ""

    @property
    def name(self) -> str:
        return f"{self.system}/{self.label}"

    def _model(self, tuned: dict[str, Settings]) -> tuple[str, Settings]:
        if self.varies is not None:
            model, settings = self.varies._model(tuned)
            return model, settings | self.settings
        if self.model.startswith("config:"):
            section = yaml.safe_load(find_config(self.model.removeprefix("config:")).read_text("utf-8"))["model"]
            return section["class_path"].rpartition(".")[2], section.get("init_args", {}) | self.settings
        return self.model, self.settings | tuned.get(self.name, {})

    def job(self, tuned: dict[str, Settings], *, quick: bool) -> Settings:
        """All that decides this row's result, as plain values. `tuned` holds the searches' choices by row name."""
        system, (model, settings) = SYSTEMS[self.system], self._model(tuned)
        data, steps, shown_steps = system.arguments, self.steps, system.shown_steps
        if quick:
            data, steps, shown_steps = data | system.quick_arguments | {"n_starts": 3, "horizon": 100}, 20, 100
            settings |= {name: min(settings[name], cap) for name, cap in _QUICK_CAPS.items() if name in settings}
            settings |= {"ridge": _QUICK_RIDGE} | ({"substeps": 2} if "substeps" in settings else {})
        rival = None if quick or self.varies else tuned.get(f"{self.system}/{self.rival}")
        return ({"rival_settings": settings | rival} if rival else {}) | {
            "datamodule": system.datamodule,
            "data": data,
            "model": model,
            "settings": settings,
            "frames": self.frames,
            "steps": steps,
            "shown_steps": shown_steps if self.varies is None else None,
            "chooses_ridge": self.search is not None or (self.varies is not None and not self.keeps_ridge),
        }


@dataclass(frozen=True)
class Experiment:
    """One table. That of a sweep has no times, and may span several systems."""

    title: str
    rows: list[Row]
    is_sweep: bool = False


def _with_peers(row: Row) -> list[Row]:
    """Our ESN and the outside peers: the same size, start and search, with each one's own further options."""
    assert row.search is not None
    search = replace(row.search, values=row.search.values | {"squares": [False, True]})
    ours = replace(row, settings=row.settings | {"squares": False}, search=search)
    return [
        replace(ours, rival="reservoirpy ESN"),
        replace(row, label="reservoirpy ESN", model="ReservoirpyESN", rival="ESN", paper=None),
        replace(ours, label="resdag ESN", model="ResdagESN", paper=None),
    ]


def _read_rows(entries: dict[str, Settings], earlier: list[Row]) -> list[Row]:
    rows: list[Row] = []
    for name, keys in entries.items():
        (system, label), like, has_peers = name.split("/"), keys.pop("like", None), keys.pop("peers", False)
        if like is None:
            search = Search(**keys.pop("search")) if "search" in keys else None
            row = Row(system, label, search=search, **keys)
        else:
            base = next(one for one in earlier + rows if one.name == f"{system}/{like}")
            varied = {"varies": base, "search": None} if "settings" in keys else {}
            row = replace(base, label=label, **{"paper": None, **varied, **keys})
        rows += _with_peers(row) if has_peers else [row]
    return rows


_TABLE = yaml.safe_load(Path(__file__).with_name("experiments.yaml").read_text("utf-8"))
_MAIN = _read_rows(_TABLE["rows"], [])
SYSTEMS = {name: System(**keys) for name, keys in _TABLE["systems"].items()}
EXPERIMENTS = {
    name: Experiment(system.title, [row for row in _MAIN if row.system == name]) for name, system in SYSTEMS.items()
} | {name: Experiment(one["title"], _read_rows(one["rows"], _MAIN), True) for name, one in _TABLE["sweeps"].items()}
