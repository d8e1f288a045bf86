"""Forecasts beside the truth: as curves, as space-time maps, and as snapshots.

Every function takes the `truth` of one rollout, time first, and `forecasts` of the same shape by
model name. Scales follow the truth, so that a diverging forecast cannot flatten the picture.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from karc_lightning.reporting.canvas import as_array, colour, forecast_times, literal, panels

MOST_CURVES = 8


def plot_forecast(
    truth: Any,
    forecasts: Mapping[str, Any],
    *,
    steps_per_lyapunov_time: float | None = None,
    names: Sequence[str] | None = None,
    valid_steps: Mapping[str, float] | None = None,
    title: str | None = None,
) -> Figure:
    """The picture that suits `truth` `(steps, *state)`; see `plot_trajectories` for the arguments.

    Up to 8 numbers a frame are curves, one long axis is a space-time map, and two are snapshots. Of
    a field with channels, or with a third long axis, the first slice is shown.
    """
    truth, arrays = _checked(truth, forecasts)
    timing: dict[str, Any] = {"steps_per_lyapunov_time": steps_per_lyapunov_time, "valid_steps": valid_steps}
    if truth[0].size <= MOST_CURVES:
        return plot_trajectories(truth, arrays, names=names, title=title, **timing)
    shape = truth.shape[1:]
    long_axes = [axis for axis, size in enumerate(shape) if size > MOST_CURVES]
    grid = (long_axes or np.argsort(shape, kind="stable").tolist())[-2:]
    first = (slice(None), *(slice(None) if axis in grid else 0 for axis in range(len(shape))))
    if truth[first].size < truth.size:
        shown = names[0] if names else "first channel"
        title = f"{title} ({shown})" if title else shown
    truth, arrays = truth[first], {name: values[first] for name, values in arrays.items()}
    if len(grid) == 1:
        return plot_space_time(truth, arrays, title=title, **timing)
    return plot_snapshots(truth, arrays, title=title)


def plot_trajectories(
    truth: Any,
    forecasts: Mapping[str, Any],
    *,
    steps_per_lyapunov_time: float | None = None,
    names: Sequence[str] | None = None,
    valid_steps: Mapping[str, float] | None = None,
    title: str | None = None,
) -> Figure:
    """Curves of the first 8 variables: a row each for one model, a row per model for several.

    Args:
        truth: `(steps,)` or `(steps, variables)`.
        forecasts: By model name, each shaped like `truth`.
        steps_per_lyapunov_time: Counts time in Lyapunov times instead of steps.
        names: The variables' names.
        valid_steps: By model name, the valid prediction time in steps, to be marked.
        title: A heading.
    """
    truth, arrays = _checked(truth, forecasts)
    truth = truth.reshape(len(truth), -1)
    if names is None or len(names) != truth.shape[1]:
        names = [f"variable {index}" for index in range(truth.shape[1])]
    count, alone = min(truth.shape[1], MOST_CURVES), len(arrays) == 1
    if alone:
        figure, axes = panels(count, 1, size=(9.0, max(1.2, 2.6 / count)), top=0.4, title=title)
    else:
        size = (max(3.6, 9 / count), 1.2)
        figure, axes = panels(len(arrays), count, size=size, gap=(0.5, 0.12), top=0.35, title=title)
    times, unit = forecast_times(len(truth), steps_per_lyapunov_time)
    marker = "o" if len(times) == 1 else None
    for model, (name, forecast) in enumerate(arrays.items()):
        for variable in range(count):
            panel = axes[variable, 0] if alone else axes[model, variable]
            low, high = _finite_range(truth[:, variable])
            span = high - low
            values = np.clip(forecast.reshape(truth.shape)[:, variable], low - 10 * span, high + 10 * span)
            panel.plot(times, truth[:, variable], color="0.25", lw=1.1, marker=marker, label="truth")
            panel.plot(times, values, color=colour(model), lw=0.9, marker=marker, label=literal(name))
            _mark_valid_time(panel, (valid_steps or {}).get(name), times)
            panel.set(xlim=(0, times[-1]), ylim=(low - 0.15 * span, high + 0.15 * span))
            panel.locator_params(axis="y", nbins=4)
    _label_time(axes, unit)
    for panel, name in zip(axes[:, 0], names if alone else arrays, strict=False):
        panel.set_ylabel(literal(name))
    if alone:
        axes[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    else:
        for panel, name in zip(axes[0], names, strict=False):
            panel.set_title(literal(name), fontsize=10)
    return figure


def plot_space_time(
    truth: Any,
    forecasts: Mapping[str, Any],
    *,
    steps_per_lyapunov_time: float | None = None,
    domain_extent: float | None = None,
    valid_steps: Mapping[str, float] | None = None,
    title: str | None = None,
) -> Figure:
    """Maps of `truth` `(steps, points)`, then of each forecast and its error. All errors share one scale.

    `domain_extent` labels space in its own units; see `plot_trajectories` for the other arguments.
    """
    truth, arrays = _checked(truth, forecasts, axes=("steps", "points"))
    times, unit = forecast_times(len(truth), steps_per_lyapunov_time)
    size = (8.5, 1.3 if len(arrays) == 1 else 0.95)
    figure, axes = panels(1 + 2 * len(arrays), 1, size=size, right=0.95, title=title)
    extent = (0, times[-1], 0, domain_extent or truth.shape[1])
    for panel, (label, name, values, style) in zip(axes[:, 0], _layers(truth, arrays), strict=True):
        image = panel.imshow(values.T, origin="lower", aspect="auto", extent=extent, **style)
        _mark_valid_time(panel, (valid_steps or {}).get(name), times)
        panel.set_ylabel(label, fontsize=9)
        panel.locator_params(axis="y", nbins=3)
        _colour_bar(figure, panel, image)
    _label_time(axes, unit)
    return figure


def plot_snapshots(
    truth: Any, forecasts: Mapping[str, Any], *, steps: Sequence[int] | None = None, title: str | None = None
) -> Figure:
    """Frames of `truth` `(steps, x, y)`, then of each forecast and its error. All errors share one scale.

    `steps` counts from 1; by default five are spread from the first to the last.
    """
    truth, arrays = _checked(truth, forecasts, axes=("steps", "x", "y"))
    if steps is None:
        steps = np.unique(np.linspace(0, len(truth), 5).round().astype(int).clip(1)).tolist()
    if len(steps) == 0 or not all(1 <= step <= len(truth) for step in steps):
        raise ValueError(f"steps must lie between 1 and {len(truth)}, not {list(steps)}.")
    frames = np.asarray(steps) - 1
    layers = _layers(truth[frames], {name: values[frames] for name, values in arrays.items()})
    figure, axes = panels(len(layers), len(steps), size=(1.7, 1.7), gap=(0.08, 0.12), right=0.95, top=0.3, title=title)
    for row, (label, _, values, style) in zip(axes, layers, strict=True):
        for panel, frame in zip(row, values, strict=True):
            image = panel.imshow(frame.T, origin="lower", aspect="auto", **style)
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(label)
        _colour_bar(figure, row[-1], image)
    for panel, step in zip(axes[0], steps, strict=True):
        panel.set_title(f"step {step}", fontsize=10)
    return figure


def _checked(
    truth: Any, forecasts: Mapping[str, Any], axes: tuple[str, ...] | None = None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    truth = as_array(truth)
    if truth.size == 0 or truth.ndim == 0 or (axes and truth.ndim != len(axes)):
        raise ValueError(f"truth must be ({', '.join(axes or ('steps', '*state'))}), not {truth.shape}.")
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise ValueError("forecasts must map each model's name to its forecast, such as {'KARC': forecast}.")
    arrays = {name: as_array(values) for name, values in forecasts.items()}
    for name, values in arrays.items():
        if values.shape != truth.shape:
            raise ValueError(f"The forecast of {name} is {values.shape}, but the truth is {truth.shape}.")
    return truth, arrays


def _finite_range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= 1e-12 * abs(high):
        return low - (abs(low) or 1.0) / 2, high + (abs(high) or 1.0) / 2
    return low, high


def field_style(values: np.ndarray) -> dict[str, Any]:
    """The colour scale of a map, centred on zero if `values` have both signs. Grey marks NaN."""
    low, high = _finite_range(values)
    name, low, high = ("RdBu_r", -max(-low, high), max(-low, high)) if low < 0 < high else ("viridis", low, high)
    return {"cmap": colormaps[name].with_extremes(bad="0.6"), "vmin": low, "vmax": high}


def _layers(truth: np.ndarray, forecasts: dict[str, np.ndarray]) -> list[tuple[str, str, np.ndarray, dict[str, Any]]]:
    """The label, model name, values and colour scale of each row of maps."""
    low, high = _finite_range(truth)
    reach = (high - low) / 2
    field = field_style(truth)
    bounded = {name: np.clip(values, low - 10 * reach, high + 10 * reach) for name, values in forecasts.items()}
    worst = max(np.nan_to_num(np.abs(values - truth)).max() for values in bounded.values())
    limit = min(reach, worst) or reach
    error = field_style(np.array([-limit, limit]))
    layers = [("truth", "", truth, field)]
    for name, values in bounded.items():
        layers += [(literal(name), name, values, field), ("error", name, values - truth, error)]
    return layers


def _label_time(axes: np.ndarray, unit: str) -> None:
    for panel in axes[:-1].flat:
        panel.set_xticks([])
    for panel in axes[-1]:
        panel.set_xlabel(unit)


def _mark_valid_time(panel: Any, steps: float | None, times: np.ndarray) -> None:
    if steps is not None and steps < len(times):
        panel.axvline(float(steps) * times[0], color="black", lw=1.2, ls="--", label="valid prediction time")


def _colour_bar(figure: Figure, panel: Any, image: Any) -> None:
    box, inch = panel.get_position(), 1 / figure.get_figwidth()
    beside = figure.add_axes((box.x1 + 0.1 * inch, box.y0, 0.12 * inch, box.height))
    figure.colorbar(image, cax=beside, format="%.3g").ax.tick_params(labelsize=8)
