"""The paper's experiments, row by row, with its published figures and the search space of every baseline."""

from dataclasses import replace
from typing import Any

from karc_bench.paper.rows import SYSTEMS, Experiment, Published, Row, Search, Settings

_RESERVOIR_VALUES: dict[str, list[Any]] = {
    "input_scaling": [0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0],
    "spectral_radius": [0.003, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9],
    "bias_scaling": [0.0, 0.3, 1.0, 2.0],
    "leak_rate": [0.5, 0.75, 1.0],
}
_RESERVOIR_START = {"input_scaling": 0.5, "spectral_radius": 0.1, "bias_scaling": 1.0, "leak_rate": 1.0, "washout": 50}
_SQUARES = {"squares": [False, True]}
_TARGETS: dict[str, list[Any]] = {"target": ["state", "increment"]}
_VOLTERRA_VALUES: dict[str, list[Any]] = _TARGETS | {
    "nonlinearity": [0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8],
    "memory": [0.03, 0.1, 0.3, 0.5, 0.7, 0.9],
}
_MLP_VALUES: dict[str, list[Any]] = _TARGETS | {
    "input_scaling": [0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0],
    "hidden_scaling": [0.1, 0.25, 0.5, 1.0, 2.0],
    "bias_scaling": [0.0, 0.3, 1.0, 2.0],
    "delays": [1, 2, 3],
}


def _karc(system: str, paper: Published, *, steps: int | None = None, note: str = "") -> list[Row]:
    return [
        Row(system, "KARC", f"config:{system}", steps=steps, paper=paper, note=note),
        Row(system, "KARC, best", f"config:{system}_best", note=note),
    ]


def _reservoirs(system: str, start: Settings, search: Search, *, steps: int, paper: Published) -> list[Row]:
    """Our ESN and the outside peers: the same size, start and search, with each one's own further options."""
    start, values = _RESERVOIR_START | start, _RESERVOIR_VALUES | search.values
    squares = replace(search, values=values | _SQUARES)
    return [
        Row(
            system,
            "ESN",
            "ESN",
            start | {"squares": False},
            steps,
            search=squares,
            rival="reservoirpy ESN",
            paper=paper,
        ),
        Row(
            system,
            "reservoirpy ESN",
            "ReservoirpyESN",
            start,
            steps,
            search=replace(search, values=values),
            rival="ESN",
        ),
        Row(system, "resdag ESN", "ResdagESN", start | {"squares": False}, steps, search=squares),
    ]


def _ngrc(system: str, order: int | list[int], *, steps: int, paper: Published) -> Row:
    values: dict[str, list[Any]] = {"stride": [1, 2, 3], "scaling": ["auto", "none"]}
    start = {"delays": 2, "order": order, "stride": 1, "scaling": "auto", "solver": "qr", "ridge": 1e-8}
    return Row(system, "NG-RC", "NGRC", start, steps, search=Search(values), paper=paper)


def _volterra(system: str, start: Settings, *, steps: int, tuned_on: int, **row: Any) -> Row:
    start = {"target": "state", "nonlinearity": 0.4, "memory": 0.3, "washout": 30, "ridge": 1e-6} | start
    return Row(system, "VolterraRC", "VolterraRC", start, steps, search=Search(_VOLTERRA_VALUES, {}, tuned_on), **row)


def _as_in_the_paper(system: str, sizes: Settings, smaller: Settings, tuned_on: int, **row: Any) -> Row:
    """A dense readout of Fourier features, where our config has another. The paper gives no period, so it is tuned."""
    periods = [{"period": period} for period in (3.0, 4.0, 8.0, 16.0, 32.0)]
    start = sizes | {"basis": "fourier", "basis_options": periods[2], "order": 1, "target": "state", "ridge": 1e-6}
    return Row(
        system,
        "KARC, dense Fourier",
        "KARC",
        start,
        search=Search({"basis_options": periods}, smaller, tuned_on),
        **row,
    )


_LORENZ = [
    *_karc("lorenz63", Published(8.152, 6.559e-4, 495)),
    *_reservoirs(
        "lorenz63",
        {"units": 500, "spectral_radius": 0.02, "solver": "qr", "ridge": 1e-20},
        Search({}),
        steps=900,
        paper=Published(8.062, 1.529e-3, 500),
    ),
    _ngrc("lorenz63", 2, steps=600, paper=Published(6.658, 1.061e-3, 28)),
    Row(
        "lorenz63",
        "NG-RC, high order",
        "NGRC",
        {"delays": 1, "order": 12, "solver": "qr", "ridge": 1e-14},
        steps=1200,
        search=Search({"order": [4, 6, 8, 10, 12, 14, 16, 18]}),
    ),
]
_DOUBLE_SCROLL = [
    *_karc("double_scroll", Published(16.736, 5.293e-4, 1891)),
    *_reservoirs(
        "double_scroll",
        {"units": 3000, "input_scaling": 2.0, "solver": "primal", "ridge": 1e-8},
        Search({}, {"units": 700}, rounds=2),
        steps=350,
        paper=Published(10.720, 2.133e-2, 3000),
    ),
    _ngrc("double_scroll", [1, 3], steps=175, paper=Published(0.8, 1.587e-1, 63)),
]
# Reservoirs learn the next state here. With increments, nothing damps the short waves that the data never excite.
_KS22 = [
    *_karc("ks22", Published(11.875, 6.301e-4, 12_801), steps=1400),
    _as_in_the_paper(
        "ks22", {"n_basis": 10, "delays": 20}, {"delays": 4}, 10_000, steps=900, paper=Published(11.875, 6.301e-4)
    ),
    *_reservoirs(
        "ks22",
        {
            "units": 3000,
            "input_degree": 1,
            "spectral_radius": 0.3,
            "target": "state",
            "solver": "primal",
            "ridge": 1e-6,
        },
        Search({"input_degree": [1, 2, 4]}, {"units": 1000}, 6000),
        steps=500,
        paper=Published(2.413, 5.581e-2, 3000),
    ),
    _volterra(
        "ks22",
        {},
        steps=300,
        tuned_on=2500,
        frames=10_000,
        paper=Published(2.575, 1.589e-2, 40_000),
        note="shrunk to 10,000 frames: all 40,000 need 26 GB",
    ),
]
_KS200 = [
    *_karc("ks200", Published(9.0), note="shrunk to 10,000 frames of 80,000"),
    _as_in_the_paper(
        "ks200", {"n_basis": 6, "delays": 8}, {}, 2500, steps=30, paper=Published(9.0), note="shrunk likewise"
    ),
    Row(
        "ks200",
        "parallel ESN",
        "ParallelESN",
        _RESERVOIR_START
        | {"units": 2000, "reservoirs": 64, "overlap": 9, "input_degree": 1, "spectral_radius": 0.5, "washout": 30}
        | {"target": "state", "solver": "primal", "ridge": 1e-4},
        steps=250,
        search=Search(
            {"overlap": [6, 9, 12]} | {name: _RESERVOIR_VALUES[name] for name in ("input_scaling", "spectral_radius")},
            {"units": 400},
            400,
        ),
        paper=Published(7.0),
        note="64 reservoirs, one shared readout",
    ),
    _volterra("ks200", {"ridge": 1e-4}, steps=40, tuned_on=1500),
]
_SHALLOW_WATER = [
    *_karc("shallow_water", Published(40, 2.917e-2, 98_305), steps=100),
    Row(
        "shallow_water",
        "ESN",
        "ESN",
        _RESERVOIR_START
        | {"units": 5000, "input_scaling": 0.1, "spectral_radius": 0.9, "scaling": "field", "solver": "dual"}
        | {"washout": 100, "target": "state", "ridge": 1e-8},
        steps=60,
        search=Search(
            _TARGETS | {name: _RESERVOIR_VALUES[name] for name in ("input_scaling", "spectral_radius")},
            {"units": 600},
            700,
        ),
        paper=Published(6, 2.223e-1, 5000),
    ),
    _volterra(
        "shallow_water",
        {"nonlinearity": 0.1, "memory": 0.7, "washout": 50, "scaling": "field", "ridge": 1e-8},
        steps=60,
        tuned_on=700,
        paper=Published(26, 2.335e-2, 3000),
    ),
]
_MAIN = {row.name: row for row in [*_LORENZ, *_DOUBLE_SCROLL, *_KS22, *_KS200, *_SHALLOW_WATER]}


def _vary(base: Row | str, label: str, settings: Settings, paper: Published | None = None, **changes: Any) -> Row:
    base = _MAIN[base] if isinstance(base, str) else base
    return replace(base, label=label, settings=settings, search=None, varies=base, paper=paper, **changes)


def _bases(system: str, *, steps: int, ridge: float, paper: dict[str, float]) -> list[Row]:
    """The config's numbers of functions and delays, in each basis."""
    main, rows = _MAIN[f"{system}/KARC"], []
    for basis, name in (("fourier", "Fourier"), ("bspline", "B-spline"), ("chebyshev", "Chebyshev")):
        label, published = f"KARC, {name}", Published(paper[basis]) if basis in paper else None
        if basis == main.job({}, quick=False)["settings"]["basis"]:
            rows.append(replace(main, label=label, paper=published))
        else:
            settings = {"basis": basis, "basis_options": None, "ridge": ridge}
            rows.append(_vary(main, label, settings, steps=steps, paper=published))
    return rows


_BASES = [
    *_bases("double_scroll", steps=350, ridge=1e-4, paper={"fourier": 16.736}),
    *_bases("ks22", steps=900, ridge=1e-6, paper={"fourier": 11.0, "bspline": 10.0, "chebyshev": 9.0}),
    *_bases("shallow_water", steps=60, ridge=1e-8, paper={"fourier": 40}),
]
_RANKS = [
    replace(_MAIN["ks22/KARC"], paper=Published(10.075, 6.3e-2), note="the full readout, of rank 64"),
    *(
        _vary("ks22/KARC", f"KARC, rank {rank}", {"rank": rank}, steps=1100, keeps_ridge=True, paper=paper, note=note)
        for rank, paper, note in (
            (48, Published(10.1, 6.304e-2), "ratio 0.75"),
            (32, Published(8.312, 6.319e-2), "ratio 0.5"),
            (16, Published(2.062, 5.484e-2), "ratio 0.25"),
        )
    ),
]


def _random_features(system: str, sizes: dict[int, Published | None], search: Search, **row: Any) -> list[Row]:
    """The first size is tuned; the others keep its settings and choose their own λ."""
    (first, paper), *others = sizes.items()
    start: Settings = {"units": first, "input_scaling": 1.0, "hidden_scaling": 1.0, "bias_scaling": 1.0, "delays": 1}
    start |= {"target": "state", "solver": "primal", "ridge": 1e-8}
    tuned = Row(system, f"random features, {first:,}", "RandomFeatures", start, search=search, paper=paper, **row)
    larger = [_vary(tuned, f"random features, {size:,}", {"units": size}, paper=paper) for size, paper in others]
    return [tuned, *larger, _MAIN[f"{system}/KARC"]]


_RANDOM_FEATURES = [
    *_random_features(
        "double_scroll",
        {1000: Published(2.656, 5.3e-2), 2000: None, 4000: Published(10.752, 1.179e-3)},
        Search(_MLP_VALUES, {"units": 400}),
        steps=350,
    ),
    *_random_features(
        "ks22",
        {1000: None, 2500: None, 5000: Published(0.625, 1.513e-1)},
        Search(_MLP_VALUES, {"units": 600}, 5000),
        steps=200,
    ),
]


def _sweep(
    base: str, setting: str, word: str, values: list[Any], fixed: Settings | None = None, **row: Any
) -> list[Row]:
    label = _MAIN[base].label
    return [_vary(base, f"{label}, {word} {value}", {setting: value} | (fixed or {}), **row) for value in values]


_SENSITIVITY = [
    *_sweep("double_scroll/ESN", "units", "units", [300, 1000, 3000, 5000]),
    *_sweep("double_scroll/NG-RC", "order", "order", [2, 3, 4, 5]),
    *_sweep("ks22/ESN", "units", "units", [1000, 3000, 8000], frames=20_000, note="shrunk to 20,000 frames"),
    *_sweep("ks22/VolterraRC", "memory", "α", [0.1, 0.3, 0.52, 0.7], frames=5000, note="shrunk to 5,000 frames"),
    *_sweep("shallow_water/ESN", "units", "units", [3000, 5000, 8000]),
    *_sweep("shallow_water/VolterraRC", "memory", "α", [0.1, 0.5, 0.9]),
]

EXPERIMENTS = {
    name: Experiment(system.title, [row for row in _MAIN.values() if row.system == name])
    for name, system in SYSTEMS.items()
} | {
    "bases": Experiment("Bases", _BASES, is_sweep=True),
    "rank": Experiment("Rank of the readout", _RANKS, is_sweep=True),
    "random_features": Experiment("Random features", _RANDOM_FEATURES, is_sweep=True),
    "sensitivity": Experiment("Sensitivity", _SENSITIVITY, is_sweep=True),
}
