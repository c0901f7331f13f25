"""From DOLFINx to PyTorch: functions become networks, and forms become losses."""

from dolfinx_fosls.translate.coefficients import CoefficientMap
from dolfinx_fosls.translate.growing import grow
from dolfinx_fosls.translate.networks import basis_network, to_torch

__all__ = ["CoefficientMap", "basis_network", "grow", "to_torch"]
