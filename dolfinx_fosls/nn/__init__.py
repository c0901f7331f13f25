"""Exact networks of finite element functions. Needs torch, but neither DOLFINx nor MPI."""

from dolfinx_fosls.nn.arrays import from_arrays
from dolfinx_fosls.nn.calculus import add, concatenate, identity, parallelize
from dolfinx_fosls.nn.functions import BasisNetwork, FunctionNetwork
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.loss import Loss
from dolfinx_fosls.nn.loss_storage import load_loss
from dolfinx_fosls.nn.network import Network
from dolfinx_fosls.nn.preconditioner import Preconditioner
from dolfinx_fosls.nn.storage import load

__all__ = [
    "BasisNetwork",
    "FunctionNetwork",
    "Layer",
    "Loss",
    "Network",
    "Preconditioner",
    "add",
    "concatenate",
    "from_arrays",
    "identity",
    "load",
    "load_loss",
    "parallelize",
]
