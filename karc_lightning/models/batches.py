"""Reading a Trainer's batches as segments."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from karc_lightning._trajectories import Segment, as_float64, check_finite
from karc_lightning.fitting.ranks import Ranks


def single_loader(loaders: Any) -> Any:
    """The one loader that a Trainer holds for a stage, or None."""
    if isinstance(loaders, list | tuple) and all(isinstance(loader, DataLoader) for loader in loaders):
        if len(loaders) > 1:
            raise ValueError("A closed-form model takes one DataLoader per stage. Join the data with ConcatDataset.")
        return loaders[0] if loaders else None
    return loaders


class BatchReader:
    """Turns one pass over `loader` into segments, leaving out the repeats that pad a DistributedSampler's shards.

    A batch is `(B, T, *state)`, or a dict of that as `states` with optional `inputs` `(B, T, n_inputs)`.
    """

    def __init__(self, loader: Any, name: str, min_length: int, ranks: Ranks) -> None:
        self._loader, self._name, self._min_length, self._ranks = loader, name, min_length, ranks
        self._is_batched = not isinstance(loader, DataLoader) or loader.batch_sampler is not None
        self._count = 0
        self._real_count = float("inf")
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
        if ranks.size > 1 and isinstance(sampler, DistributedSampler):
            # The repeats come last, however the sampler shuffles.
            self._real_count = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        elif (
            ranks.size > 1 and name == "training" and not isinstance(getattr(loader, "dataset", None), IterableDataset)
        ):
            raise ValueError(
                "Every process would add the same training data. Use a DataLoader with a DistributedSampler "
                "(the Trainer's default), or an IterableDataset that gives each process its own share."
            )

    def _parts(self, batch: Any) -> Mapping[str, Any]:
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        parts = batch if isinstance(batch, Mapping) else {"states": batch}
        if not hasattr(parts.get("states"), "shape") or len(parts["states"].shape) < 1 + self._is_batched:
            raise ValueError(
                f"A {self._name} batch must be one tensor (batch, time, *state) of consecutive frames, or a dict with "
                "that as 'states'. Make each dataset item a segment (time, *state); the model makes its own targets."
            )
        return parts

    def read(self, batch: Any) -> list[Segment]:
        """The next batch's segments."""
        parts = self._parts(batch)
        states = as_float64(parts["states"], f"A {self._name} batch").to(self._ranks.device)
        states = states if self._is_batched else states[None]
        if states.shape[1] < self._min_length:
            raise ValueError(
                f"A {self._name} batch of shape {tuple(states.shape)}, read as (batch, time, *state), is too short: "
                f"this model needs at least {self._min_length} frames. Use longer segments, or lower the delays."
            )
        inputs = states.new_empty(*states.shape[:2], 0)
        if "inputs" in parts:
            inputs = as_float64(parts["inputs"], "inputs").to(states.device).reshape(*states.shape[:2], -1)
        real = int(max(0, min(len(states), self._real_count - self._count)))
        first, self._count = self._count, self._count + len(states)
        lead_in = int(torch.as_tensor(parts.get("lead_in", 0)).max())
        segments = [Segment(*pair, lead_in) for pair in zip(states[:real], inputs[:real], strict=True)]
        if not (states.sum() + inputs.sum()).isfinite():
            for number, segment in enumerate(segments, first):
                check_finite(segment.states, f"Segment {number} of the {self._name} data")
                check_finite(segment.inputs, f"The input to segment {number} of the {self._name} data")
        return segments

    def read_all(self, limit: float, prepare: Callable[[Any], Any]) -> Iterator[list[Segment]]:
        """A pass of our own over the first `limit` batches, which leaves the Trainer's pass undisturbed."""
        loader = self._loader
        if isinstance(loader, Iterator):
            raise ValueError(
                f"The {self._name} data can be read only once, but scaling needs a look at it before the fit. "
                "Pass a DataLoader or a list in place of the generator."
            )
        if isinstance(loader, DataLoader) and loader.persistent_workers:
            loader = copy.copy(loader)
            loader._iterator = None
        for batch in itertools.islice(loader, None if limit == float("inf") else int(limit)):
            yield self.read(prepare(batch))
