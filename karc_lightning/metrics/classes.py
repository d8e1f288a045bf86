"""torchmetrics classes. Each keeps one entry per start, takes `update(forecast, truth)`, and reports medians."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from karc_lightning._checks import real_number, whole_number
from karc_lightning.metrics.functional import cumulative_nrmse, relative_mass_error, valid_prediction_time


def _median(values: Tensor) -> Tensor:
    """Along the first axis, as NumPy's; `torch.median` takes the lower middle, and `quantile` fails on infinities."""
    ordered = values.sort(0).values
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


class _PerStartMetric(Metric):
    full_state_update = False
    is_differentiable = False
    higher_is_better = False
    values: list[Tensor]

    def __init__(self, *settings: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("values", default=[], dist_reduce_fx="cat")
        # A MetricCollection merges the metrics whose states agree after one batch, unless their names differ.
        self.add_state(f"_{type(self).__name__}{settings}", default=torch.zeros(()), dist_reduce_fx="sum")

    def _score(self, forecast: Tensor, truth: Tensor) -> Tensor:
        raise NotImplementedError

    def update(self, forecast: Tensor, truth: Tensor) -> None:
        """Add starts; both are `(starts, steps, *state)`."""
        scores = self._score(forecast, truth)
        if self.values and scores.shape[1:] != self.values[0].shape[1:]:
            raise ValueError(f"{type(self).__name__} needs forecasts of one length. Cut them, or call reset() first.")
        self.values.append(scores)

    def compute(self) -> Any:
        return _median(dim_zero_cat(self.values))


class CumulativeNRMSE(_PerStartMetric):
    """The median over starts of the cumulative error e(t): `(steps,)`."""

    def _score(self, forecast: Tensor, truth: Tensor) -> Tensor:
        return cumulative_nrmse(forecast, truth)


class HorizonNRMSE(_PerStartMetric):
    """The median over starts of e(`horizon`), with the horizon in steps."""

    def __init__(self, horizon: int, **kwargs: Any) -> None:
        super().__init__(horizon, **kwargs)
        self.horizon = whole_number("horizon", horizon)

    def _score(self, forecast: Tensor, truth: Tensor) -> Tensor:
        errors = cumulative_nrmse(forecast, truth)
        if errors.shape[1] < self.horizon:
            raise ValueError(
                f"The forecast has {errors.shape[1]} steps. Forecast {self.horizon}, or lower the horizon."
            )
        return errors[:, self.horizon - 1]


class RelativeMassError(_PerStartMetric):
    """The median over starts of the relative change in total mass of a height field over `depth`: `(steps,)`."""

    def __init__(self, depth: float = 0.0, **kwargs: Any) -> None:
        super().__init__(depth, **kwargs)
        self.depth = real_number("depth", depth, allow_zero=True)

    def _score(self, forecast: Tensor, truth: Tensor) -> Tensor:
        return relative_mass_error(forecast, truth, self.depth)


class ValidPredictionTime(_PerStartMetric):
    """The step at which e(t) passes `threshold`, divided by `steps_per_lyapunov_time`.

    `compute` gives its `median`, `min` and `max` over starts, and the fraction of starts `limited` by their length.
    """

    higher_is_better = True

    def __init__(self, threshold: float = 0.1, steps_per_lyapunov_time: float = 1.0, **kwargs: Any) -> None:
        super().__init__(threshold, steps_per_lyapunov_time, **kwargs)
        self.threshold = real_number("threshold", threshold)
        self.steps_per_lyapunov_time = real_number("steps_per_lyapunov_time", steps_per_lyapunov_time)

    def _score(self, forecast: Tensor, truth: Tensor) -> Tensor:
        steps, limited = valid_prediction_time(forecast, truth, self.threshold)
        return torch.stack([steps.double() / self.steps_per_lyapunov_time, limited.double()], 1)

    def compute(self) -> dict[str, Tensor]:
        times, limited = dim_zero_cat(self.values).unbind(1)
        return {"median": _median(times), "min": times.min(), "max": times.max(), "limited": limited.mean()}
