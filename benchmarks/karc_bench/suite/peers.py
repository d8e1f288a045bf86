"""Other libraries on the suite's cases: `python -m karc_bench.suite.peers FOLDER --output DIR`.
In an environment of their own, run: pip install jax-sysid==1.1.0 sippy-unipi chronos-forecasting statsforecast"""

from functools import partial
from importlib import import_module
from operator import itemgetter
from pathlib import Path
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np
from jsonargparse import auto_cli

from karc_bench.results import Record, Results
from karc_bench.suite.cases import CALENDAR, CASES, RIGS, Array, ForecastCase, TuneCase
from karc_bench.suite.tables import errors_table

SECONDS, SEED, ORDERS, UNITS = 30, 0, (2, 5, 10), 16
STEP = 0.1  # The unit of the weights. L-BFGS starts with a step of one unit, and a long one makes the model unstable.


def _peer(module: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"{error.name} is missing. {__doc__.splitlines()[-1]}") from error


def _linear_start(y: Array, u: Array, order: int) -> list[Array]:
    """`[A, B, 0]` and `[C, 0, 0]` from SIPPY's PARSIM-K, or from jax-sysid's default where that is unstable."""
    found = _peer("sippy_unipi").system_identification(y, u, "PARSIM-K", SS_fixed_order=order)
    a, b, c, random = found.A, found.B, found.C, np.random.default_rng(SEED)
    if np.abs(np.linalg.eigvals(a)).max() >= 1:
        a, b, c = np.eye(order) / 2, random.normal(0, 0.1, b.shape), random.normal(0, 0.1, c.shape)
    scale = _peer("scipy.signal").dlsim((a, b, c, 0 * c @ b, 1), u)[2].std(0)
    return [np.c_[a * scale, b, 0 * scale] / scale[:, None], np.c_[c * scale, 0 * c @ b, np.zeros(len(c))]]


def _jax_sysid(case: TuneCase, seconds: float = SECONDS) -> tuple[Array, Record]:
    """A linear state-space model plus a tanh layer, chosen on the fifth and last tenths of each record."""
    jax, models, _ = map(_peer, ("jax", "jax_sysid.models", "sippy_unipi"))
    train, pushes, random = case.arguments["train"], case.arguments["inputs"], np.random.default_rng(SEED)
    y, u, fits, spent = np.vstack(train), np.vstack(pushes), list[Record](), list[float]()
    *ys, history = ((one - y.mean(0)) / y.std(0) for one in (*train, case.history[0]))
    # The model has a direct term, so the inputs move back down one row.
    *us, future = ((np.r_[one[:1], one[:-1]] - u.mean(0)) / u.std(0) for one in (*pushes, *np.array(case.inputs)))

    def layer(part: int, x: Any, u: Any, params: list[Any]) -> Any:
        (linear, inner, outer), z = params[part:6:2], STEP * jax.numpy.hstack([x, u, 1.0])
        return linear @ z + outer @ (STEP * jax.numpy.tanh(inner @ z))

    def error(held_out: bool, fitted: Any, truth: Any) -> Any:
        return ((fitted - truth)[(np.arange(len(truth)) * 10 // len(truth) % 5 == 4) == held_out] ** 2).mean()

    f, g = partial(layer, 0), partial(layer, 1)
    run = jax.jit(lambda z, first, inputs: jax.lax.scan(lambda x, u: (f(x, u, z), (g(x, u, z), x)), first, inputs)[1])

    def fit(share: float, z: list[Any], ridge: float, **_: Any) -> None:
        """Keep the best iterate of weights and first states. The clock starts after compilation."""
        model, times = models.Model(len(z[0]), y.shape[1], u.shape[1], f, g), list[float]()
        best = {"order": len(z[0]), "units": len(z[2]), "ridge": ridge, "held_out": np.inf, "z": z, "model": model}

        def watch(z: list[Any]) -> None:
            runs = (np.array(run(z, first, inputs)[0]) for first, inputs in zip(z[6:], us, strict=True))
            if len(times) % 10 == 0 and (score := np.mean([*map(partial(error, True), runs, ys)])) < best["held_out"]:
                best.update(held_out=score, z=z)
            times.append(process_time())
            if times[-1] - times[0] > share * seconds:
                raise StopIteration

        model.init(z[:6], z[6:])
        model.loss(lambda *ys: jax.numpy.log(error(False, *ys)), rho_x0=1 / len(y), rho_th=ridge * STEP**2, xsat=100.0)
        model.optimization(lbfgs_epochs=10**6, memory=30, iprint=-1)
        with patch("jax_sysid._model.lbfgs_callback", return_value=(watch, None)):  # It has no public callback.
            model.fit(ys, us)
        spent.append(np.ptp(times or [0]))
        fits.append(best)

    def widen(z: list[Any], units: int) -> list[Any]:
        inner = random.normal(0, z[0].shape[1] ** -0.5 / STEP, (2, units, z[0].shape[1]))
        return [*z[:2], *inner, *(np.zeros((len(one), units)) for one in z[:2]), *z[-len(ys) :]]

    for order in ORDERS:
        began, start = process_time(), _linear_start(ys[0][:1500].copy(), us[0][:1500].copy(), order)
        spent.append(process_time() - began)
        fit(0.03, widen([start[0] / STEP, start[1] / STEP, *np.zeros((len(ys), order))], 0), 0.1 / len(y))
        fit(0.12, widen(fits[-1]["z"], UNITS), 1 / len(y))
    leader = min(fits[1::2], key=itemgetter("held_out"))
    for factor in (20, 0.05):
        fit(0.1, leader["z"], factor * leader["ridge"])
    fit(1 - sum(spent) / seconds, **min(fits, key=itemgetter("held_out")))
    for best in sorted(fits, key=itemgetter("held_out")):  # The best whose free run does not diverge.
        model, z, given = best.pop("model"), best.pop("z"), len(history)
        model.init(z[:6])
        # The most probable first state: the prior is the training states' size, and the noise is the held-out error.
        prior = best["held_out"] / np.square(run(z, z[6], us[0])[1]).mean() / given
        first = model.learn_x0(future[:given], history, prior, 1, False, LBFGS_refinement=True, LBFGS_rho_x0=2 * prior)
        if np.abs(forecast := np.array(run(z, first, future)[0])).max() < 100:
            break
    return forecast[None, given:] * y.std(0) + y.mean(0), best | {"taken": sum(spent)}


def _chronos(case: ForecastCase) -> tuple[Array, Record]:
    model = _peer("chronos").Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    contexts = [case.table.to_numpy("float32")[:origin][-2048:].T for origin in case.origins]
    return np.stack([one[..., 0].numpy().T for one in model.predict_quantiles(contexts, case.steps, [0.5])[0]]), {}


def _statistical(method: str, case: ForecastCase) -> tuple[Array, Record]:
    model, values = getattr(_peer("statsforecast.models"), method)(season_length=12), case.table["y"].to_numpy()
    return np.stack([model.forecast(values[:origin], case.steps)["mean"][:, None] for origin in case.origins]), {}


def _measure(name: str, method: str, folder: Path) -> Record:
    peer: Any = {"jax-sysid": _jax_sysid, "Chronos-2": _chronos}.get(method, partial(_statistical, method))
    forecast, notes = peer(case := CASES[name](folder))
    return {"seconds": SECONDS if peer is _jax_sysid else None, "seed": SEED, "error": case.error(forecast)} | notes


def main(folder: Path, output: Path = Path("results/peers")) -> None:
    """Run the peers on the suite's data in `folder`."""
    results, monthly = Results(output), [name for name in CASES if "/" in name]
    cases = {"AutoETS": monthly, "Theta": monthly, "Chronos-2": [*CALENDAR], "jax-sysid": [*RIGS, "bouc_wen"]}
    for method, names in cases.items():
        for name in names:
            labels = {"case": name, "method": method}
            results.add(f"{name.replace('/', '_')}_{method}", labels, _measure, name, method, folder)
    results.write("suite_peers", errors_table)


if __name__ == "__main__":
    auto_cli(main)
