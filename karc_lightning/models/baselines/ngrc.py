"""Next-generation reservoir computing."""

from typing import Any

from karc_lightning.models.karc import KARC


class NGRC(KARC):
    """Products of the delayed coordinates themselves: KARC with the one basis function ψ(x) = x.

    Args:
        delays: Frames that the model sees (k), the newest included.
        order: Use products of up to this many coordinates, or of exactly the listed numbers, such as [1, 3].
        ridge: λ, or "auto" to choose it by validation rollouts.
        options: Any other of `KARC`'s arguments, such as `stride`, `noise` or `solver`.
    """

    def __init__(
        self, delays: int = 2, order: int | list[int] = 2, ridge: float | str = "auto", **options: Any
    ) -> None:
        # A checkpoint's settings include these two.
        if (options.pop("basis", "monomial"), options.pop("n_basis", 1)) != ("monomial", 1):
            raise ValueError("NGRC has the linear basis alone. Use KARC to choose basis or n_basis.")
        super().__init__(basis="monomial", n_basis=1, delays=delays, order=order, ridge=ridge, **options)
