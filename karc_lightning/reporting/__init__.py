"""Pictures of forecasts, and the callback that logs them.

Plots return a matplotlib `Figure` and never touch pyplot, so they need no display and no closing.
"""

from typing import TYPE_CHECKING

from karc_lightning._lazy import lazy_imports

if TYPE_CHECKING:
    from karc_lightning.reporting.callback import ForecastReport as ForecastReport
    from karc_lightning.reporting.canvas import save_figure as save_figure
    from karc_lightning.reporting.curves import plot_error_curves as plot_error_curves
    from karc_lightning.reporting.curves import plot_ridge_search as plot_ridge_search
    from karc_lightning.reporting.forecasts import plot_forecast as plot_forecast
    from karc_lightning.reporting.forecasts import plot_snapshots as plot_snapshots
    from karc_lightning.reporting.forecasts import plot_space_time as plot_space_time
    from karc_lightning.reporting.forecasts import plot_trajectories as plot_trajectories

# Lazy, so that a plot does not import Lightning and a fit does not import matplotlib before it draws.
__all__, __getattr__ = lazy_imports(__name__)
