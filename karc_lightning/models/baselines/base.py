"""What the baselines share: their common settings, and a ridge readout of explicit features."""

from typing import Any

from torch import Tensor

from karc_lightning._checks import choice
from karc_lightning._memory import refuse_if_larger
from karc_lightning.bases import Monomial
from karc_lightning.fitting.method import FitSettings, Method, Readout
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.dual import DualAccumulator
from karc_lightning.solvers.planning import BLOCK_BYTES, SOLVERS, Problem, choose_solver
from karc_lightning.solvers.primal import PrimalAccumulator
from karc_lightning.solvers.qr import QRAccumulator

_FEWEST_BLOCK_ROWS = 1024


def block_rows(width: int) -> int:
    """How many rows of `width` values to make at a time."""
    return max(BLOCK_BYTES // (8 * width), _FEWEST_BLOCK_ROWS)


class Baseline(Method):
    """A method whose `options`, its model's arguments, include `target` and `scaling`, which are as for KARC."""

    def __init__(self, options: dict[str, Any], history_length: int) -> None:
        choice("target", options["target"], ("increment", "state"))
        self.options = options
        super().__init__(FitSettings(options), history_length)

    @property
    def _learns_increments(self) -> bool:
        return self.options["target"] == "increment"

    def _targets(self, frames: Tensor) -> Tensor:
        """What to predict after each full history in `frames` `(B, T, coordinates)`."""
        following = frames[:, self.history_length :]
        return following - frames[:, self.history_length - 1 : -1] if self._learns_increments else following


class FeatureBaseline(Baseline):
    """A baseline with `units` fixed random features and a choice of `solver`.

    The random weights are part of the plan, so a checkpoint holds them and does not depend on a random generator.
    A readout maps features to `features @ weights + bias`; the dual solver stores a second factor, `mixing`.
    """

    def __init__(self, options: dict[str, Any], history_length: int) -> None:
        choice("solver", options["solver"], SOLVERS)
        super().__init__(options, history_length)

    def _choose_solver(self, *, width: int, n_outputs: int, n_samples: int, n_weights: int, readouts: int = 1) -> str:
        """For `width` features beside the constant, made by `n_weights` random weights."""
        settings, limit, fix = self.options, self.memory_limit, "Lower units."
        refuse_if_larger(8 * n_weights, limit, f"The random network of {settings['units']:,} units", fix)
        return choose_solver(
            Problem(
                width + 1,
                n_outputs,
                n_samples,
                frame_width=width,
                regressions=readouts,
                on_cpu=self.device.type == "cpu",
            ),
            settings["solver"],
            ridge=None if settings["ridge"] == "auto" else settings["ridge"],
            limit=limit - 8 * n_weights,
            allow_dual=readouts == 1,
            fix=fix,
        )

    def new_accumulator(self) -> Accumulator:
        if self.planned["solver"] == "dual":
            return DualAccumulator(Monomial(1), delays=1, stride=1, orders=[1], intercept=True)
        return QRAccumulator() if self.planned["solver"] == "qr" else PrimalAccumulator()

    def solve(self, accumulator: Accumulator, ridge: float) -> Readout:
        weights, bias = accumulator.solve(ridge).tensor_split([-1], -2)
        if isinstance(accumulator, DualAccumulator):
            return {"weights": accumulator.state()["frames"].T, "mixing": weights, "bias": bias}
        return {"weights": weights, "bias": bias}


def read_out(readout: dict[str, Any], features: Any) -> Any:
    """Apply a `FeatureBaseline`'s readout to `features` `(*readouts, rows, width)`: all tensors, or all arrays."""
    outputs = features @ readout["weights"]
    if "mixing" in readout:
        outputs = outputs @ readout["mixing"]
    outputs += readout["bias"]
    return outputs
