"""A fit that can be paused and resumed."""

from typing import TYPE_CHECKING, Any

import torch

from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.fitting.method import KeepGoing
from karc_lightning.fitting.resumable import Refining

if TYPE_CHECKING:
    from karc_lightning.models.forecaster import Forecaster


class Fitting:
    """What `start_fit` returns. Its `model` can forecast at any time, with the best weights so far."""

    def __init__(self, model: "Forecaster", refining: Refining | None) -> None:
        self.model, self._method, self._refining = model, model._method, refining

    @property
    def is_finished(self) -> bool:
        """Whether `advance` has nothing left to do."""
        return self._refining is None or self._refining.is_finished

    @property
    def solves(self) -> int:
        """The damped solves made so far."""
        return self._refining.solves if self._refining else 0

    @torch.no_grad()
    def advance(self, keep_going: KeepGoing | None = None) -> None:
        """Make damped solves until they stop helping, and leave the best weights in the model.

        Args:
            keep_going: Asked before each solve, with the number made in this call. Without it, the fit is finished
                within `max_solves`.
        """
        if self._refining is None or self.is_finished:
            return
        method = self._method
        method.add_stage(self._refining.advance(keep_going), method.ridges[-1], method.ridge_scores)
        self.model.attachments = {}  # They describe the readout that was replaced.
        if keep_going is not None:
            self.model.hparams["max_solves"] = max(1, self.solves)

    @torch.no_grad()
    def extend(self, data: Any, *, inputs: Any = None, held_out: list[Span] | None = None) -> None:
        """Make later solves on `data` instead, from the best weights so far. The validation data stays."""
        if self._refining is not None:
            method = self._method
            if not isinstance(data, Trajectories):
                data = Trajectories(data, inputs, name="data", like=method.names)
            self._refining.take(self.model._passes(data, method, held_out, as_gaps=method.runs_through_gaps))
