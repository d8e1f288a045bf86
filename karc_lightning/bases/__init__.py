"""Univariate function dictionaries."""

from karc_lightning.bases.base import Basis, make_basis
from karc_lightning.bases.bspline import BSpline
from karc_lightning.bases.chebyshev import Chebyshev
from karc_lightning.bases.fourier import Fourier
from karc_lightning.bases.monomial import Monomial
from karc_lightning.bases.sigmoid import Sigmoid

__all__ = ["BSpline", "Basis", "Chebyshev", "Fourier", "Monomial", "Sigmoid", "make_basis"]
