"""What a basis is, and how one is found by name."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from torch import Tensor

from karc_lightning._checks import choice, suggestion, whole_number

_BASES: dict[str, type["Basis"]] = {}


class Basis(ABC):
    """`n_basis` fixed functions ψ_j of one variable (the paper's m), without the constant.

    Defining a subclass registers it under its `name` (by default the class name in lower case). A checkpoint stores
    that name and the constructor's arguments, never code.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    """The constructor's arguments besides `n_basis`."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())
        _BASES[cls.name] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        basis = super().__new__(cls)
        positional = list(inspect.signature(cls.__init__).parameters)[1:]
        basis.options = dict(zip(positional, args, strict=False)) | kwargs
        basis.options.pop("n_basis", None)
        return basis

    def __init__(self, n_basis: int) -> None:
        self.n_basis = whole_number("n_basis", n_basis)

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Responses `(..., n_basis)` to values `(...)`. The training range is scaled to [-1, 1]."""

    @property
    def norm_bound(self) -> float:
        """A bound on the Euclidean norm of one value's responses on [-1, 1]; the paper's B_Ψ is √n times this."""
        raise NotImplementedError(f"Define `norm_bound` on {type(self).__name__} to use the error bound.")


def make_basis(name: str, n_basis: int, **options: Any) -> Basis:
    """The basis registered as `name`."""
    try:
        kind = _BASES[choice("basis", name, _BASES)]
    except ValueError as error:
        raise ValueError(f"{error} For a basis of your own, import its class first.") from None
    parameters = inspect.signature(kind.__init__).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        known = [option for option in parameters if option not in ("self", "n_basis")]
        for option in options.keys() - known:
            raise ValueError(
                f"The {name} basis has no option {option!r}.{suggestion(option, known)} "
                f"Its options: {', '.join(known) or 'none'}."
            )
    return kind(n_basis=n_basis, **options) if "n_basis" in parameters else kind(**options)
