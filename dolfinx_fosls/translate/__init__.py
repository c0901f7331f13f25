"""From DOLFINx to PyTorch: functions become networks, and forms become losses."""

from dolfinx_fosls.translate.estimation.interpolant import ModelEstimate, estimate
from dolfinx_fosls.translate.losses.loss import LeastSquaresLoss
from dolfinx_fosls.translate.mesh_motion.training import VertexLoss, VertexTraining, train_vertices
from dolfinx_fosls.translate.networks.building import basis_network, to_torch
from dolfinx_fosls.translate.networks.coefficients import CoefficientMap
from dolfinx_fosls.translate.networks.growing import grow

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
