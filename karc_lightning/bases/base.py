"""What a basis is, and how one is found by name."""

import inspect
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from karc_lightning._checks import choice, plain, suggestion, whole_number

_BASES: dict[str, type["Basis"]] = {}


def _path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class Basis(ABC):
    """`n_basis` fixed functions ψ_j of one variable (the paper's m), without the constant.

    Defining a subclass registers it under its `name` (by default the class name in lower case). If another class
    has that name, its module and class name are used. A checkpoint stores the name and the constructor's arguments.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    """The constructor's arguments besides `n_basis`."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())
        if _path(_BASES.get(cls.name, cls)) != _path(cls):  # Running a definition again replaces it.
            cls.name = _path(cls)
        _BASES[cls.name] = _BASES[_path(cls)] = cls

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
        kind = (
            _BASES.get(str(name)) or _BASES[choice("basis", name, dict.fromkeys(one.name for one in _BASES.values()))]
        )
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


def specimen(basis: Basis) -> Tensor:
    """Responses at a few fixed points, by which a basis is recognised."""
    return basis(torch.linspace(-0.97, 0.91, 7, dtype=torch.float64))


def is_alike(basis: Basis, other: Tensor) -> bool:
    """Whether `other` is the `specimen` of `basis`."""
    own = specimen(basis)
    return own.shape == other.shape and torch.allclose(own, other.to(own), rtol=1e-6, atol=1e-9, equal_nan=True)


def arguments_of(basis: Basis) -> tuple[int, dict[str, Any]]:
    """The `n_basis` and the options that make `basis` again, as its attributes now stand."""
    fresh, twin = (make_basis(basis.name, basis.n_basis, **basis.options) for _ in range(2))
    is_repeatable, options = is_alike(fresh, specimen(twin)), dict(basis.options)
    for name in vars(basis).keys() & inspect.signature(type(basis).__init__).parameters.keys() - {"n_basis"}:
        with suppress(ValueError):  # An attribute that is no plain value cannot be an option as it stands.
            now, made, again = (plain(name, getattr(one, name, None)) for one in (basis, fresh, twin))
            if now != made == again:
                options[name] = now
                setattr(fresh, name, getattr(basis, name))
    if is_repeatable and not is_alike(fresh, specimen(basis)):
        raise ValueError(
            f"This {type(basis).__name__} was changed after it was made, and a checkpoint stores only its "
            "constructor's arguments. Make what you changed one of them."
        )
    return basis.n_basis, options
