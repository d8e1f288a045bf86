"""What the baselines share: their common settings, and a ridge readout of explicit features."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from karc_lightning._checks import choice, flag, real_number, whole_number
from karc_lightning._memory import refuse_if_larger
from karc_lightning.bases import Monomial
from karc_lightning.fitting.method import FitSettings, Method, Readout
from karc_lightning.solvers.base import Accumulator
from karc_lightning.solvers.dual import DualAccumulator
from karc_lightning.solvers.planning import BLOCK_BYTES, SOLVERS, Problem, choose_solver
from karc_lightning.solvers.primal import PrimalAccumulator
from karc_lightning.solvers.qr import QRAccumulator

_FEWEST_BLOCK_ROWS = 1024
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("units", "washout", "degree", "input_degree", "reservoirs", "delays", "stride"), whole_number),
    **dict.fromkeys(("seed", "overlap"), partial(whole_number, minimum=0)),
    **dict.fromkeys(("leak_rate", "input_scaling", "hidden_scaling", "memory", "nonlinearity"), real_number),
    **dict.fromkeys(("spectral_radius", "bias_scaling"), partial(real_number, allow_zero=True)),
    **dict.fromkeys(("squares", "shared"), flag),
    "target": partial(choice, known=("increment", "state")),
    "solver": partial(choice, known=SOLVERS),
}


def block_rows(width: int) -> int:
    """How many rows of `width` values to make at a time."""
    return max(BLOCK_BYTES // (8 * width), _FEWEST_BLOCK_ROWS)


class Baseline(Method):
    """A method whose `options` are its model's arguments. Its history is a `washout`, or `delays` frames."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        options = {name: _CHECKS[name](name, one) if name in _CHECKS else one for name, one in arguments.items()}
        self.options, self._learns_increments = options, options["target"] == "increment"
        history_length = options.get("washout") or (options["delays"] - 1) * options["stride"] + 1
        super().__init__(FitSettings(options), history_length)

    def _targets(self, frames: Tensor) -> Tensor:
        """What to predict after each full history in `frames` `(B, T, coordinates)`."""
        following = frames[:, self.history_length :]
        return following - frames[:, self.history_length - 1 : -1] if self._learns_increments else following


class FeatureBaseline(Baseline):
    """A baseline with `units` fixed random features and a choice of `solver`.

    The random weights are part of the plan, so a checkpoint holds them and does not depend on a random generator.
    A readout maps features to `features @ weights + bias`; the dual solver stores a second factor, `mixing`.
    """

    def _choose_solver(self, width: int, n_outputs: int, n_samples: int, n_weights: int, readouts: int = 1) -> str:
        """For `width` features beside the constant, made by `n_weights` random weights."""
        options, limit, fix = self.options, self.memory_limit, "Lower units."
        refuse_if_larger(8 * n_weights, limit, f"The random network of {options['units']:,} units", fix)
        on_cpu, ridge = self.device.type == "cpu", None if options["ridge"] == "auto" else options["ridge"]
        problem = Problem(width + 1, n_outputs, n_samples, frame_width=width, regressions=readouts, on_cpu=on_cpu)
        limit -= 8 * n_weights
        return choose_solver(problem, options["solver"], ridge=ridge, limit=limit, allow_dual=readouts == 1, fix=fix)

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
