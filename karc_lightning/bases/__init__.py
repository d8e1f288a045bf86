"""Univariate function dictionaries."""

from karc_lightning.bases.base import Basis, make_basis
from karc_lightning.bases.bspline import BSpline
from karc_lightning.bases.chebyshev import Chebyshev
from karc_lightning.bases.fourier import Fourier
from karc_lightning.bases.monomial import Monomial

__all__ = ["BSpline", "Basis", "Chebyshev", "Fourier", "Monomial", "make_basis"]
