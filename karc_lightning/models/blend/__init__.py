"""The model that `forecast` returns: KARC beside simpler forecasts, each weighted by how it did on held-out data."""

from karc_lightning.models.blend.module import Blend

__all__ = ["Blend"]
