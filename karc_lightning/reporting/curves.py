"""Error against horizon, and the search for the ridge."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from karc_lightning.reporting.canvas import as_array, colour, forecast_times, literal, logarithmic, panels

# Beyond this a rollout has diverged, and how far would only squeeze the rest of the picture.
_LARGEST_ERROR = 1e3


def plot_error_curves(
    errors: Mapping[str, Any],
    *,
    steps_per_lyapunov_time: float | None = None,
    threshold: float | None = 0.1,
    label: str = "cumulative NRMSE",
    title: str | None = None,
) -> Figure:
    """Each model's median error against the horizon, in a band that spans all its starts.

    Args:
        errors: By model name, `(starts, steps)` or `(steps,)`. A non-finite error counts as huge.
        steps_per_lyapunov_time: Counts time in Lyapunov times instead of steps.
        threshold: Where to draw the line that ends a valid prediction, or None.
        label: What the errors are, such as "relative mass error".
        title: A heading.
    """
    if not errors:
        raise ValueError("errors is empty; give at least one model's errors, as {name: (starts, steps)}.")
    figure, ((axes,),) = panels(1, 1, size=(6.0, 3.2), title=title)
    curves = {name: np.atleast_2d(as_array(values)) for name, values in errors.items()}
    shown = np.concatenate([values[np.isfinite(values) & (values > 0)] for values in curves.values()])
    shown = np.append(shown, [threshold] if threshold else [] if shown.size else [1.0])
    low = shown.min() / 2
    high = 2 * min(shown.max(), _LARGEST_ERROR * max(1.0, shown.min()))
    for index, (name, values) in enumerate(curves.items()):
        times, unit = forecast_times(values.shape[1], steps_per_lyapunov_time)
        values = np.clip(np.nan_to_num(values, nan=np.inf), low / 10, high * 10)
        marker = "o" if len(times) == 1 else None
        axes.plot(times, np.median(values, axis=0), color=colour(index), marker=marker, label=literal(name))
        if len(values) > 1:
            axes.fill_between(times, values.min(axis=0), values.max(axis=0), color=colour(index), alpha=0.15, lw=0)
    if threshold:
        axes.axhline(threshold, color="black", lw=0.8, ls="--", label=f"threshold {threshold:g}")
    axes.margins(x=0)
    axes.set(xlabel=f"horizon ({unit})", ylabel=literal(label), ylim=(low, high), xlim=(0, None))
    if unit == "steps":
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    logarithmic(axes, "y")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right", fontsize=9, ncols=1 + len(curves) // 5)
    return figure


def plot_ridge_search(
    scores: Mapping[float, float], *, chosen: float | None = None, title: str | None = None
) -> Figure:
    """The validation score of each ridge that was tried, such as a model's `ridge_scores`.

    Args:
        scores: By ridge; lower is better. A non-finite score is marked as failed.
        chosen: The ridge in use.
        title: A heading.
    """
    tried = sorted((ridge, score) for ridge, score in scores.items() if ridge > 0)
    if not tried:
        raise ValueError("There is no ridge search to plot. Fit the model with ridge='auto'.")
    ridges, values = np.array(tried, dtype=float).T
    finite = np.isfinite(values)
    figure, ((axes,),) = panels(1, 1, size=(6.0, 3.2), title=title)
    axes.plot(ridges, np.where(finite, values, np.nan), "o-", color=colour(1), markersize=4, label="tried")
    if not finite.all():
        near_top = np.full((~finite).sum(), 0.97)
        axes.plot(ridges[~finite], near_top, "kx", transform=axes.get_xaxis_transform(), label="failed")
    if chosen:
        axes.axvline(chosen, color=colour(0), ls="--", label=f"chosen: {chosen:.2g}")
    axes.set(xlabel="ridge λ", ylabel="validation score (lower is better)", xlim=(ridges[0] / 3, ridges[-1] * 3))
    logarithmic(axes, "x")
    if finite.any() and 0 < 30 * values[finite].min() < values[finite].max():
        logarithmic(axes, "y")
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9)
    return figure
