"""KARC as an sktime forecaster."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from karc_lightning import forecast
from karc_lightning.support import require

__all__ = ["KARCForecaster"]
_BaseForecaster: Any = require("sktime.forecasting.base", "sktime").BaseForecaster


class KARCForecaster(_BaseForecaster):
    """`karc_lightning.forecast` in sktime, with the same arguments. `X` holds the known inputs.

    The model is chosen for the longest step of the `fh` that `fit` gets, or else for `steps`. Intervals are calibrated
    at `coverage`, and other levels rescale them as they would a normal distribution's.

    >>> import numpy, karc_sktime
    >>> future = karc_sktime.KARCForecaster(max_trials=1).fit(numpy.sin(numpy.arange(50))).predict([1, 2, 3])
    """

    _tags: ClassVar[dict[str, Any]] = {
        "y_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        **{f"capability:{one}": True for one in ("multivariate", "pred_int", "update")},
        **{f"capability:{x}": False for x in ("insample", "pred_int:insample", "non_contiguous_X", "categorical_in_X")},
    }

    def __init__(
        self, steps: int = 12, budget_seconds: float = 20, coverage: float = 0.9, seed: int = 0, max_trials: Any = None
    ) -> None:
        self.steps, self.budget_seconds, self.coverage = steps, budget_seconds, coverage
        self.seed, self.max_trials = seed, max_trials
        super().__init__()

    def _forecast(self, steps: int, ahead: Any, **options: Any) -> Any:
        # Plain names, so that no column is taken for the time. Only dates mean anything in the index.
        table = self.y_.set_axis([f"y{at}" for at in range(self.y_.shape[1])], axis=1)
        inputs = None if self.X_ is None else np.vstack([self.X_.loc[table.index], ahead]).astype(float)
        is_dated = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
        return forecast(table if is_dated else table.to_numpy(float), steps, inputs=inputs, **options)

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> "KARCForecaster":
        self.y_, self.X_, steps = y, X, self.steps if fh is None else int(max(fh.to_relative(self.cutoff)))
        ahead = None if X is None else X.iloc[[-1] * steps]  # Only the model is kept, so any future inputs will do.
        self.model_ = self._forecast(ahead=ahead, **self.get_params() | {"steps": steps}).model
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> "KARCForecaster":
        self.y_ = y.combine_first(self.y_)[self.y_.columns]
        self.X_ = self.X_ if X is None or self.X_ is None else X.combine_first(self.X_)[self.X_.columns]
        return self._fit(self.y_, self.X_, self._fh) if update_params else self

    def _predicted(self, fh: Any, X: pd.DataFrame | None) -> list[pd.DataFrame]:
        """The forecast, and the lower and the upper ends of its intervals."""
        steps = np.asarray(fh.to_relative(self.cutoff))
        if self.X_ is not None:
            ahead = type(fh)(np.arange(1, steps.max() + 1), freq=fh.freq).to_absolute_index(self.cutoff)
            if X is None or not ahead.isin(X.index).all():
                raise ValueError(f"This was fitted with X, so it needs X for each of the next {steps.max()} steps.")
            X = X.loc[ahead, self.X_.columns]
        result = self._forecast(int(steps.max()), X, model=self.model_)
        parts = np.array([result.values, result.lower, result.upper])[:, steps - 1]
        return [pd.DataFrame(part, fh.to_absolute_index(self.cutoff), self.y_.columns) for part in parts]

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._predicted(fh, X)[0]

    def _predict_quantiles(self, fh: Any, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        (values, lower, upper), factors = self._predicted(fh, X), ndtri(alpha) / ndtri((1 + self.coverage) / 2)
        ends = [values + abs(one) * ((upper if one > 0 else lower) - values) if one else values for one in factors]
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(np.stack(ends, 2).reshape(len(values), -1), values.index, columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [{"max_trials": 1, "steps": 5}, {"max_trials": 1, "steps": 6, "coverage": 0.6}]
