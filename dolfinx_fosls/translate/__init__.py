"""From DOLFINx to PyTorch: functions become networks, and forms become losses."""

from dolfinx_fosls.translate.coefficients import CoefficientMap
from dolfinx_fosls.translate.estimation import ModelEstimate, estimate
from dolfinx_fosls.translate.growing import grow
from dolfinx_fosls.translate.loss import LeastSquaresLoss
from dolfinx_fosls.translate.networks import basis_network, to_torch
from dolfinx_fosls.translate.vertices import VertexLoss, VertexTraining, train_vertices

__all__ = [
    "CoefficientMap",
    "LeastSquaresLoss",
    "ModelEstimate",
    "VertexLoss",
    "VertexTraining",
    "basis_network",
    "estimate",
    "grow",
    "to_torch",
    "train_vertices",
]
