"""The processes of a fit."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_map_only

from karc_lightning.solvers.base import Accumulator

T = TypeVar("T")


def to_device(value: T, device: torch.device | str) -> T:
    """`value` with every tensor in its dicts and lists moved, and none cast."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), value)


class Ranks:
    """This process among those of the default process group, or alone."""

    def __init__(self, device: torch.device, *, distributed: bool = False) -> None:
        self.device = device
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, to_device(value, "cpu"))
        return to_device(values, self.device)

    def concatenate(self, values: list[T]) -> list[T]:
        """Every rank's `values` in one list, on every rank."""
        return [value for share in self.gather(values) for value in share]

    def merge_into_first(self, accumulator: Accumulator) -> None:
        """Merge all accumulators into rank 0's, along a binary tree: each other rank sends its state once."""
        distance = 1
        while distance < self.size:
            if self.rank & distance:
                dist.send_object_list([to_device(accumulator.state(), "cpu")], dst=self.rank - distance)
                return
            if self.rank + distance < self.size:
                received: list[Any] = [None]
                dist.recv_object_list(received, src=self.rank + distance)
                accumulator.merge(to_device(received[0], self.device))
            distance *= 2

    def on_first(self, compute: Callable[[], T]) -> T:
        """Run `compute` on rank 0 alone. Every rank gets its result, or its error."""
        if self.size == 1:
            return compute()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome[0] = to_device(compute(), "cpu")
            except (ValueError, MemoryError) as error:
                outcome[0] = (MemoryError if isinstance(error, MemoryError) else ValueError)(str(error))
        dist.broadcast_object_list(outcome, src=0)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return to_device(outcome[0], self.device)
