"""A model that forecasts the median of several fits."""

from karc_lightning.models.base import ClosedFormForecaster


class Committee(ClosedFormForecaster):
    """The model's own fit is its first member."""

    @property
    def fitted_members(self) -> list["Committee"]:
        """The fits whose median is the forecast, each as a model of its own. The first is the one that leads."""
        return [self]
