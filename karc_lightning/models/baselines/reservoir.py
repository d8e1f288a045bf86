"""A sparse leaky reservoir: drawing it, sharing a frame out between its copies, and stepping them at once."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_POWER_STEPS = 600


def _spectral_radius(matrix: scipy.sparse.csr_array, generator: np.random.Generator) -> float:
    """The growth rate of a vector under `matrix`, which is right to about 1%.

    A random matrix has many eigenvalues of nearly the largest modulus, among which ARPACK is slow to converge.
    """
    vector, growth = generator.standard_normal(matrix.shape[0]), np.empty(_POWER_STEPS)
    for step in range(_POWER_STEPS):
        vector = matrix @ vector
        growth[step] = np.sqrt(vector @ vector)
        vector /= growth[step]
    return float(np.exp(np.log(growth[_POWER_STEPS // 3 :]).mean()))


def draw_weights(settings: dict[str, Any], n_inputs: int) -> dict[str, Tensor]:
    """[A | W_in | b] for an ESN's `settings`, as the three arrays of a CSR matrix `(units, units + n_inputs + 1)`."""
    units, generator = settings["units"], np.random.default_rng(settings["seed"])

    def sparse(columns: np.ndarray, width: int) -> scipy.sparse.csr_array:
        rows = np.repeat(np.arange(units), columns.shape[1])
        return scipy.sparse.csr_array((generator.uniform(-1, 1, len(rows)), (rows, columns.ravel())), (units, width))

    recurrent = sparse(generator.integers(units, size=(units, min(settings["degree"], units))), units)
    recurrent *= settings["spectral_radius"] / _spectral_radius(recurrent, generator)
    first_input = np.arange(units)[:, None] * n_inputs // units
    read = (first_input + np.arange(min(settings["input_degree"], n_inputs))) % n_inputs
    driving = sparse(read, n_inputs) * settings["input_scaling"]
    bias = sparse(np.zeros((units, 1), dtype=int), 1) * settings["bias_scaling"]
    matrix = scipy.sparse.hstack([recurrent, driving, bias], format="csr")
    matrix.sum_duplicates()
    return {name: torch.from_numpy(getattr(matrix, name)) for name in ("indptr", "indices", "data")}


def padded_rows(weights: dict[str, Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """The entries of each row of `draw_weights`' matrix and their columns, filled up with zeros to one length."""
    starts = weights["indptr"].numpy()
    places = starts[:-1, None] + np.arange(np.diff(starts).max())
    is_entry, places = places < starts[1:, None], places.clip(max=starts[-1] - 1)
    return weights["data"].numpy()[places] * is_entry, weights["indices"].numpy()[places].astype(np.uint32)


def uses_numpy(device: torch.device) -> bool:
    """On the CPU a step is bound by tanh and by the cost of a call, and NumPy is three times faster at both."""
    return device.type == "cpu"


class Patches:
    """`count` patches along the last axis. Each also reads `overlap` points on either side, wrapping around.

    For B series there are `count * B` copies of the reservoir, those of the first patch first. `reads`
    `(n_inputs, count)` holds the coordinates that each patch reads.
    """

    def __init__(self, state_shape: tuple[int, ...], count: int, overlap: int, shared: bool, device: torch.device):
        points = state_shape[-1] if state_shape else 1
        if points % count:
            divisors = [str(size) for size in range(1, points + 1) if points % size == 0]
            raise ValueError(
                f"reservoirs={count} does not divide the {points} points on the last axis of a state. "
                f"Choose from: {', '.join(divisors)}."
            )
        if overlap > points:
            raise ValueError(f"overlap={overlap} is more than the {points} points on the last axis. Lower overlap.")
        self.count, self.readouts, self.is_whole = count, 1 if shared else count, count == 1 and not overlap
        self._channels, self._size = math.prod(state_shape) // points, points // count
        read = (torch.arange(-overlap, self._size + overlap)[:, None] + self._size * torch.arange(count)) % points
        self.reads = (points * torch.arange(self._channels)[:, None, None] + read).flatten(0, 1).to(device)
        self.n_inputs, self.n_outputs = len(self.reads), self._channels * self._size

    def to_rows(self, values: Tensor) -> Tensor:
        """`(T, count * B, width)` to regression rows `(*readouts, rows, width)`."""
        if self.readouts == 1:
            return values.flatten(0, 1)
        return values.unflatten(1, (self.count, -1)).transpose(0, 1).flatten(1, 2)

    def target_rows(self, frames: Tensor) -> Tensor:
        """`(T, B, coordinates)` to the targets of those rows."""
        by_patch = frames.unflatten(2, (self._channels, self.count, self._size)).permute(0, 3, 1, 2, 4)
        return self.to_rows(by_patch.reshape(len(frames), -1, self.n_outputs))

    def by_readout(self, features: Any) -> Any:
        """One step's `(count * B, width)` to `(*readouts, rows, width)`, as an array or a tensor."""
        return features if self.readouts == 1 else features.reshape(self.count, -1, features.shape[-1])

    def to_frame(self, outputs: Any) -> Any:
        """The readouts' outputs for those features to a frame `(coordinates, B)`."""
        by_channel = outputs.reshape(self.count, -1, self._channels, self._size).swapaxes(1, 2).swapaxes(0, 1)
        return by_channel.swapaxes(2, 3).reshape(self.count * self.n_outputs, -1)


class Reservoir:
    """r ← (1 - γ) r + γ tanh(A r + W_in x + b) for each patch of `batch` series, all at rest to begin with.

    It works on NumPy arrays or on tensors, whichever `native` returns. Each copy is a column.
    """

    def __init__(self, weights: dict[str, Tensor], patches: Patches, batch: int, settings: dict[str, Any]) -> None:
        values, indices, row_starts = weights["data"], weights["indices"], weights["indptr"]
        units, copies, squares = settings["units"], patches.count * batch, settings["squares"]
        shape = (units, units + patches.n_inputs + 1)
        self._leak_rate, self._squares = settings["leak_rate"], squares
        self._library: Any = np if uses_numpy(values.device) else torch
        self._reads = ... if patches.is_whole else self.native(patches.reads)
        self._matrix: Any
        if self._library is np:
            self._matrix = scipy.sparse.csr_array((values.numpy(), indices.numpy(), row_starts.numpy()), shape)
        else:
            self._matrix = torch.sparse_csr_tensor(row_starts, indices, values, shape, check_invariants=True)
        self._stacked = self.native(values.new_zeros(shape[1], copies))
        self._stacked[-1] = 1
        self._state, self._inputs = self._stacked[:units], self._stacked[units:-1]
        self._features = self.native(values.new_zeros(shape[1] - 1, copies)) if squares else self._stacked[:-1]

    def native(self, tensor: Tensor) -> Any:
        """A view of `tensor` of the kind that `step` takes."""
        return tensor.numpy() if self._library is np else tensor

    def step(self, frame: Any) -> None:
        """Advance by one `frame` `(coordinates, batch)`."""
        self._inputs[...] = frame[self._reads].reshape(self._inputs.shape)
        activation = self._matrix @ self._stacked
        if self._leak_rate == 1:
            self._library.tanh(activation, out=self._state)
        else:
            self._library.tanh(activation, out=activation)
            activation -= self._state
            activation *= self._leak_rate
            self._state += activation

    def features(self) -> Any:
        """The state above the newest inputs, `(units + n_inputs, copies)`. The next step overwrites it."""
        if self._squares:
            self._features[...] = self._stacked[:-1]
            self._features[: len(self._state) : 2] *= self._state[::2]
        return self._features
