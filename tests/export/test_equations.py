import runpy
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from export_models import fitted, record
from scipy.integrate import solve_ivp

from karc_lightning import KARC, load_model, tune
from karc_lightning.cli.main import main
from karc_lightning.fitting.terms import best_subset

x, y, v, t = sympy.symbols("x y v t")
OSCILLATOR = {"x": v, "v": 2 * (1 - x**2) * v - x}


def integrated(rates, first, times):
    function = sympy.lambdify([t, [sympy.Symbol(name) for name in rates]], list(rates.values()))
    return solve_ivp(function, times[[0, -1]], first, "DOP853", times, rtol=1e-11, atol=1e-11).y.T


def measured(rates, first, step, noise, frames=600):
    clean = integrated(rates, first, step * np.arange(frames))
    return pd.DataFrame(
        clean + noise * clean.std(0) * np.random.default_rng(0).normal(size=clean.shape), columns=[*rates]
    )


def readable(*data, **options):
    return tune(*data, readable=True, budget_seconds=1e4, **options)


@cache
def oscillator():
    table = measured(OSCILLATOR, [0.1, 0], 0.05, 0.05)
    return table, readable(table)


def assert_same_law(found, true, tolerance):
    assert list(found) == list(true)
    for name, expression in true.items():
        mine, wanted = (dict(sympy.expand(one).as_coefficients_dict()) for one in (found[name], expression))
        assert mine.keys() == wanted.keys()
        assert [float(mine[term] / wanted[term]) for term in wanted] == pytest.approx([1] * len(wanted), rel=tolerance)


def test_noisy_data_gives_the_true_terms_and_a_checkpoint_keeps_them():
    model = oscillator()[1]
    assert_same_law(model.equations(time_step=0.05), OSCILLATOR, 0.02)
    model.save("law.ckpt")
    assert load_model("law.ckpt").equations() == model.equations() and model.attachments["readable"]["fits"]


def test_the_equations_integrated_by_scipy_are_the_forecast():
    model, first = oscillator()[1], np.array([1.0, 0.5])
    path = integrated(model.equations(time_step=0.05), first, 0.05 * np.arange(101))
    np.testing.assert_allclose(model.forecast(first[None], 100), path[1:], atol=1e-5)


def test_weak_damping_is_not_taken_for_process_noise():
    rates = {"x": -0.1 * x + 2 * y, "y": -2 * x - 0.1 * y}
    assert_same_law(readable(measured(rates, [2, 0], 0.01, 0.1, 2000)).equations(0.01), rates, 0.05)


def test_clean_data_far_from_the_origin_with_a_constant_column():
    rates = {"x": (x - 300) * (1 - (x - 300) / 10), "y": sympy.S.Zero}
    found = readable(measured(rates, [300.1, 5], 0.1, 0, 100)).equations(0.1)
    assert found.pop("y") == 0
    assert_same_law(found, {"x": rates["x"]}, 1e-5)


def test_clean_columns_with_a_constant_sum_give_the_shortest_law():
    rates = {"x": -x * y / 2, "y": x * y / 2 - y / 10, "v": y / 10}
    assert_same_law(readable(measured(rates, [0.99, 0.01, 0], 0.5, 0, 150)).equations(0.5), rates, 1e-5)


def test_a_map_with_a_memory_and_an_input():
    random = np.random.default_rng(0)
    push, series = random.uniform(-1, 1, 400), [0.1, 0.1]
    for one in push[1:-1]:
        series.append(1 - 1.1 * series[-1] ** 2 + 0.3 * series[-2] + 0.05 * one)
    model = readable(series + 0.005 * random.normal(size=400), inputs=pd.DataFrame({"push": push}))
    law = 1 - 1.1 * x**2 + 0.3 * sympy.Symbol("x[t-1]") + 0.05 * sympy.Symbol("push")
    assert_same_law(model.equations(time_step=7), {"x": law}, 0.02)


@pytest.mark.parametrize("name", ["noise", "random walk", "pendulum", "too short"])
def test_data_without_a_short_law_is_said_to_have_none(name):
    data = np.random.default_rng(0).normal(size=(300, 2))
    data = data.cumsum(0) if name == "random walk" else data
    data = measured({"x": v, "v": -sympy.sin(x) - v / 20}, [2.8, 0], 0.1, 0.01, 300) if name == "pendulum" else data
    data = oscillator()[0][:30] if name == "too short" else data
    with pytest.warns(UserWarning, match=r"No short formula.*error one step ahead is \d"):
        model = readable(data)
    with pytest.warns(UserWarning, match="No short formula"):
        model.equations()


def simulated(rate, first, step, frames):
    """`rate` takes the fields, and a function that differentiates them along the axes of a periodic grid 2π wide."""
    grid = first.shape[1:]
    numbers = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in grid), indexing="ij")

    def d(field, *orders):
        return np.fft.ifftn(
            np.prod([(1j * k) ** n for k, n in zip(numbers, orders, strict=True)], 0) * np.fft.fftn(field)
        ).real

    def flat(_, state):
        return np.ravel(rate(*state.reshape(first.shape), d))

    times = step * np.arange(frames)
    return solve_ivp(flat, times[[0, -1]], first.ravel(), "DOP853", times, rtol=1e-10, atol=1e-10).y.T.reshape(
        -1, *first.shape
    )


def test_a_field_gives_its_pde():
    points = np.arange(64) * np.pi / 32
    first = 0.5 + np.sin(points) + 0.5 * np.cos(2 * points)
    frames = simulated(lambda u, d: 0.2 * d(u, 2) - u * d(u, 1), first[None], 0.05, 40)[:, 0]
    u = sympy.Function("u")(x)
    found = readable(frames).equations(0.05, grid_spacing=np.pi / 32)
    assert_same_law(found, {"u": 0.2 * u.diff(x, 2) - u * u.diff(x)}, 1e-4)


def test_a_tied_rate_with_gradients_on_two_axes_and_two_channels():
    def rate(a, b, d):
        return 0.1 * d(a, 2, 0) + 0.2 * d(a, 0, 2) + 0.1 * d(a, 0, 1) ** 2 - b + 0.3, 0.2 * d(b, 2, 0) - 0.2 * a * d(
            b, 1, 0
        ) + a

    random, waves = np.random.default_rng(0), np.exp(1j * np.outer(np.arange(24) * np.pi / 12, np.arange(-2, 3)))
    firsts = (waves @ (random.normal(size=(4, 2, 5, 5)) + 1j * random.normal(size=(4, 2, 5, 5))) @ waves.T).real / 20
    runs = [simulated(rate, first + np.array([[[1]], [[0]]]), 0.02, 4) for first in firsts]
    model = KARC(
        "monomial", 1, 1, 2, 1e-12, readout="periodic", substeps=1, derivatives=2, gradients=True, max_solves=6
    )
    found = model.fit(runs).equations(0.02, grid_spacing=[np.pi / 12] * 2)
    fields = {
        sympy.Function("u0")(x, y): 1 + sympy.sin(x + 2 * y) / 3,
        sympy.Function("u1")(x, y): sympy.cos(x - y) / 4,
    }
    true = rate(*fields.values(), lambda field, i, j: field.diff(x, i, y, j))
    for mine, wanted in zip(found.values(), true, strict=True):
        difference = mine.replace(sympy.Function("mean"), lambda _: 0).subs(fields).doit() - wanted
        assert abs(difference.subs({x: 0.4, y: 1.3})) < 2e-3


@pytest.mark.parametrize("kind", ["monomial", "modulated", "differences", "components"])
def test_the_formula_of_a_dense_map_is_its_forecast(kind):
    table, inputs = record()
    rows = pd.concat([table, inputs], axis=1)[500:510]
    values = {
        sympy.Symbol(f"{name}[t-{lag}]" if lag else name): rows[name].iloc[-1 - lag]
        for name in rows
        for lag in range(10)
    }
    found = [float(one.xreplace(values)) for one in fitted(kind).equations().values()]
    np.testing.assert_allclose(found, fitted(kind).forecast(table[500:510], 1, inputs=inputs[500:510])[0], atol=1e-6)


def test_the_formula_of_a_hidden_state_is_its_step():
    model, (table, inputs) = fitted("hidden"), record()
    model.export("model.py")
    state = runpy.run_path("model.py")["start"](table[:30], inputs[:30])
    found = model.equations()
    values = dict(zip(sympy.symbols("z0 z1 z2 valve"), [*state[:3], inputs.valve[29]], strict=True))
    expected = model.forecast(table[:30], 1, inputs=inputs[:30])[0]
    np.testing.assert_allclose([float(found[name].xreplace(values)) for name in table], expected, atol=1e-8)


def test_a_model_without_a_formula_says_why():
    for model, reason in (
        (fitted("bspline"), "piecewise"),
        (fitted("stages"), "stages"),
        (fitted("members"), "median"),
    ):
        with pytest.raises(ValueError, match=reason):
            model.equations()
    with pytest.raises(ValueError, match="time_step"):
        fitted("monomial").equations(0)


@pytest.mark.parametrize("seed", range(5))
def test_best_subset_finds_what_trying_every_subset_finds(seed):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(40, 7)) + 2 * random.normal(size=(40, 1))
    target = columns[:, :3] @ [1, -1, 0.5] + random.normal(size=40)

    def cost(kept):
        return np.square(
            target - columns[:, kept] @ np.linalg.lstsq(columns[:, kept], target, None)[0]
        ).sum() + 4 * len(kept)

    best = min((list(kept) for size in range(1, 8) for kept in combinations(range(7), size)), key=cost)
    assert best_subset(columns.T @ columns, columns.T @ target, np.full(7, 4.0), np.zeros(7, bool)).tolist() == best


def test_the_commands_go_from_a_table_to_equations_and_a_file(capsys):
    table = oscillator()[0]
    table.assign(time=0.05 * np.arange(len(table))).to_csv("rig.csv", index=False)
    main(["tune", "rig.csv", "--readable", "--table", "--budget-seconds", "1e4"])
    printed = capsys.readouterr().out
    rates = {line[4]: sympy.sympify(line.split(" = ")[1]) for line in printed.splitlines() if ")/dt = " in line}
    assert_same_law(rates, OSCILLATOR, 0.02)
    assert "misfit" in printed
    main(["export", "rig-karc.ckpt", "rig.py"])
    expected = load_model("rig-karc.ckpt").forecast(table, 100)
    np.testing.assert_allclose(runpy.run_path("rig.py")["forecast"](table, 100), expected, rtol=0, atol=1e-8)
    Path("rig.py").write_text("mine")
    with pytest.raises(SystemExit):
        main(["export", "rig-karc.ckpt", "rig.py"])
    assert "--overwrite" in capsys.readouterr().err and Path("rig.py").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:No short formula")
def test_the_command_prints_no_law_for_noise(capsys):
    np.save("noise.npy", np.random.default_rng(0).normal(size=100))
    main(["tune", "noise.npy", "--readable"])
    printed = capsys.readouterr().out
    assert "No short formula" in printed and " = " not in printed
