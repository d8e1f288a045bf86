"""What every solver offers."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves

from karc_lightning.features.rows import Rows


class RidgeTooSmallError(ValueError):
    """Rounding in the normal equations is larger than λ."""

    def __init__(self, ridge: float) -> None:
        super().__init__(
            f"ridge={ridge:g} is below the rounding error of the normal equations, so they have no stable solution. "
            "Call model.solve(ridge) with a larger value, use ridge='auto', or fit with solver='qr'."
        )


class Accumulator(ABC):
    """Summarises rows (H, Y) so that argmin ‖Y - HW‖² + λ‖W‖² can be solved for any λ, any number of times.

    The summary does not depend on how the rows were split into calls, or between processes.
    """

    smallest_relative_ridge = 1e-17
    """Below this fraction of `scale`, λ drowns in rounding."""

    @abstractmethod
    def add(self, rows: Rows) -> None:
        """Take in more rows."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The summary as tensors and plain values; empty before the first row."""

    @abstractmethod
    def merge(self, state: dict[str, Any]) -> None:
        """Take in another accumulator's `state`. Into a new accumulator, this restores it."""

    @abstractmethod
    def solve(self, ridge: float) -> Tensor:
        """The weights `(*groups, n_features, n_outputs)`."""

    @abstractmethod
    def scale(self) -> float:
        """The size of the largest diagonal entries of the matrix that λ is added to."""

    @abstractmethod
    def solve_cost(self) -> float:
        """About how many floating-point operations one `solve` takes."""

    def state_bytes(self) -> int:
        """The size of `state`."""
        return sum(leaf.nbytes for leaf in tree_leaves(self.state()) if isinstance(leaf, Tensor))

    def cross(self) -> Tensor:
        """HᴴY, of the shape of the weights."""
        raise NotImplementedError

    def smallest_singular_value(self) -> float:
        """Of H; 0 when features outnumber rows."""
        raise NotImplementedError
