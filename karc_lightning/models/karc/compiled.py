"""The paper's rollout as one compiled loop, for a dense readout."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from karc_lightning.features.compiled import array, expansion, kernels_for, limits, over_starts, step_pieces
from karc_lightning.models.karc.design import Stage
from karc_lightning.models.karc.plan import KARCPlan
from karc_lightning.models.karc.settings import KARCSettings

_FEW_OUTPUTS = 16
_CACHED_WEIGHTS = 2**16


def is_compiled(settings: KARCSettings, n_features: int, channels: int) -> bool:
    """Whether a loop over the starts beats a matrix product."""
    is_small = channels <= _FEW_OUTPUTS or n_features * channels <= _CACHED_WEIGHTS
    return is_small and not (settings.on_grid or settings.components) and settings.modulated is None


def compiled_rollout(plan: KARCPlan, stages: list[Stage], history: Tensor, steps: int, inputs: Tensor) -> Tensor | None:
    """What `KARCMethod.rollout` gives; None where no compiled loop applies."""
    design, side, channels = plan.design, plan.side, plan.design.layout.channels
    kernels = kernels_for(plan.basis, history) if is_compiled(plan.settings, design.n_delayed, channels) else None
    if kernels is None:
        return None
    # In NumPy, whose calls cost less than torch's. Each stage's columns follow those of the one before.
    delayed = np.hstack([stage.mix(stage.delayed).numpy() for stage in stages])
    predicted = np.hstack([stage.mix(stage.predicted).numpy() for stage in stages[1:] or stages])
    bias = np.vstack([stage.mix(stage.bias).numpy() for stage in stages])
    basis, _, weights = expansion(plan.basis, design.delays * design.frame_width, design.orders, delayed)
    weights = np.hstack([weights, np.zeros((len(weights), -weights.shape[1] % 4))])  # Whole vectors are faster.
    to_side = np.vstack([side.matrix.numpy(), side.offset.numpy()]).T.copy()
    bias = bias if plan.drift is None else bias + plan.drift.numpy()
    invariant = np.empty(0) if plan.constrain.invariant is None else array(plan.constrain.invariant[0])
    bounds, carry = limits(plan.constrain.bounds, channels), float(plan.drift is not None)
    model = kernels.Staged(design.stride, to_side, weights, predicted.T.copy(), bias.ravel(), carry, *bounds, invariant)
    (batch, length), cost = history.shape[:2], weights.size + 300
    known = (inputs.detach().numpy() - side.input_centre.numpy()) / side.input_half_range.numpy()
    frames = np.empty((batch, length + steps, channels))
    frames[:, :length] = history.numpy().reshape(batch, length, channels)
    for piece in step_pieces(steps, cost):
        first, stop = piece.start, piece.stop
        future = np.empty((batch, stop - first, channels))
        parts = [frames[:, first : first + length].copy(), known[:, first : stop + length].copy(), future]
        over_starts(partial(kernels.staged_rollout, basis, model), parts, batch * (stop - first) * cost)
        frames[:, first + length : stop + length] = future
    return torch.from_numpy(frames[:, length:].reshape(batch, steps, *history.shape[2:]))
