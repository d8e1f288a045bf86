"""What the plots share: panels, colours, the time axis, saving."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from karc_lightning._files import atomic_path

# The Okabe-Ito colours, which colour-blind readers can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
# In inches. Fixed, because a layout engine would draw every figure twice.
_LEFT, _BOTTOM, _TITLE = 0.85, 0.55, 0.35


def panels(
    rows: int,
    columns: int,
    *,
    size: tuple[float, float],
    gap: tuple[float, float] = (0.15, 0.12),
    right: float = 0.2,
    top: float = 0.15,
    title: str | None = None,
) -> tuple[Figure, np.ndarray]:
    """A figure and its `(rows, columns)` axes. `size` and `gap` are (across, down) in inches."""
    top += _TITLE if title else 0
    width = _LEFT + columns * size[0] + (columns - 1) * gap[0] + right
    height = _BOTTOM + rows * size[1] + (rows - 1) * gap[1] + top
    figure = Figure(figsize=(width, height), dpi=100)
    margins = _LEFT / width, _BOTTOM / height, 1 - right / width, 1 - top / height
    figure.subplots_adjust(*margins, wspace=gap[0] / size[0], hspace=gap[1] / size[1])
    if title:
        figure.suptitle(literal(title), y=1 - 0.12 / height, fontsize=11)
    return figure, figure.subplots(rows, columns, squeeze=False)


def colour(index: int) -> str:
    """The colour of the `index`-th model."""
    return _COLOURS[index % len(_COLOURS)]


def literal(text: object) -> str:
    """`text`, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def as_array(values: Any) -> np.ndarray:
    """An array or a tensor on any device, as float64."""
    return np.asarray(values.detach().cpu().double() if hasattr(values, "detach") else values, dtype=float)


def forecast_times(steps: int, steps_per_lyapunov_time: float | None) -> tuple[np.ndarray, str]:
    """The time `(steps,)` of each forecast frame, and the name of its unit."""
    if steps_per_lyapunov_time:
        return np.arange(1, steps + 1) / steps_per_lyapunov_time, "Lyapunov times"
    return np.arange(1.0, steps + 1), "steps"


def logarithmic(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain labels: typeset powers are slow to draw."""
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}" if 0.01 <= value < 1e4 else f"{value:.0e}"))
    axis.set_minor_locator(NullLocator())


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write `figure` atomically, in the format that the suffix of `path` names."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:] or "png")
