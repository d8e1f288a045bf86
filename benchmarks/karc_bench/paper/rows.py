"""The rows of the paper's experiments, as `experiments.yaml` lists them."""

from pathlib import Path
from typing import NamedTuple

import yaml

from karc_bench.results import Record
from karc_lightning._configs import find_config

_QUICK_CAPS = {"units": 100, "delays": 3, "stages": 2, "washout": 20}
_QUICK_RIDGE = 1e-5
_TABLE = yaml.safe_load(Path(__file__).with_name("experiments.yaml").read_text("utf-8"))
SYSTEMS: dict[str, Record] = _TABLE["systems"]
TITLES = {name: entry["title"] for name, entry in (SYSTEMS | _TABLE["sweeps"]).items()}


class Row(NamedTuple):
    """One model on one system. In the YAML, `config` names a shipped config in place of `model` and `settings`.

    Args:
        steps: The length of validation rollouts, and the first guess at that of test rollouts. None is the longest.
        frames: Fit on only this many of the newest training frames.
        search: Ordered `values` of the settings to choose on validation data, starting from the row's own, in `rounds`
            passes. It runs with the `smaller` settings on the last `frames` frames. A run chooses λ again at full size.
        rival: The label of a like row. A run tries that row's tuned settings too, and keeps the better on validation.
        like: The label of the row whose keys and tuned settings this one takes.
        changes: What differs from those settings. Such a row is not timed.
        keeps_ridge: Rows with a `search` or `changes` choose their λ on validation data, unless this is set.
        paper: The published "vpt" and "nrmse".
    """

    system: str
    label: str
    model: str
    settings: Record
    steps: int | None = None
    frames: int | None = None
    search: Record | None = None
    rival: str | None = None
    like: str | None = None
    changes: Record | None = None
    keeps_ridge: bool = False
    paper: dict[str, float] | None = None
    note: str = ""

    @property
    def name(self) -> str:
        return f"{self.system}/{self.label}"

    def job(self, tuned: dict[str, Record], *, quick: bool) -> Record:
        """All that decides this row's result, as plain values. `tuned` holds the searches' choices by row name."""
        settings = self.settings | tuned.get(f"{self.system}/{self.like or self.label}", {}) | (self.changes or {})
        system = SYSTEMS[self.system]
        data, steps, shown_steps = system.get("arguments", {}), self.steps, system["shown_steps"]
        if quick:
            data, steps, shown_steps = data | system["quick_arguments"] | {"n_starts": 3, "horizon": 100}, 20, 100
            settings |= {name: min(settings[name], cap) for name, cap in _QUICK_CAPS.items() if name in settings}
            settings |= {"ridge": _QUICK_RIDGE} | ({"substeps": 2} if "substeps" in settings else {})
        rival = None if quick or self.changes else tuned.get(f"{self.system}/{self.rival}")
        return ({"rival_settings": settings | rival} if rival else {}) | {
            "datamodule": system["datamodule"],
            "data": data,
            "model": self.model,
            "settings": settings,
            "frames": self.frames,
            "steps": steps,
            "shown_steps": None if self.changes else shown_steps,
            "chooses_ridge": bool(self.search or (self.changes and not self.keeps_ridge)),
        }


def _with_peers(row: Row) -> list[Row]:
    """Our ESN and the outside peers: the same size, start and search, with each one's own further options."""
    assert row.search is not None
    search = row.search | {"values": row.search["values"] | {"squares": [False, True]}}
    ours = row._replace(settings=row.settings | {"squares": False}, search=search)
    return [
        ours._replace(rival="reservoirpy ESN"),
        row._replace(label="reservoirpy ESN", model="ReservoirpyESN", rival="ESN", paper=None),
        ours._replace(label="resdag ESN", model="ResdagESN", paper=None),
    ]


def _read_rows(entries: dict[str, Record], earlier: list[Row]) -> list[Row]:
    rows: list[Row] = []
    for name, keys in entries.items():
        (system, label), has_peers = name.split("/"), keys.pop("peers", False)
        if "like" in keys:
            base = next(row for row in earlier + rows if row.name == f"{system}/{keys['like']}")
            keys = {field: getattr(base, field) for field in Row._fields[2:]} | {"paper": None, "search": None} | keys
        elif config := keys.pop("config", None):
            model = yaml.safe_load(find_config(config).read_text("utf-8"))["model"]
            keys |= {"model": model["class_path"].rpartition(".")[2], "settings": model["init_args"]}
        elif "search" in keys:
            keys["search"] = {"smaller": {}, "frames": None, "rounds": 1} | keys["search"]
        row = Row(system, label, **keys)
        rows += _with_peers(row) if has_peers else [row]
    return rows


_MAIN = _read_rows(_TABLE["rows"], [])
EXPERIMENTS = {name: [row for row in _MAIN if row.system == name] for name in SYSTEMS}
EXPERIMENTS |= {name: _read_rows(sweep["rows"], _MAIN) for name, sweep in _TABLE["sweeps"].items()}
