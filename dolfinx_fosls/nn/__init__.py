"""Exact networks of finite element functions. Needs torch, but neither DOLFINx nor MPI."""

from dolfinx_fosls.nn.calculus import add, concatenate, identity, parallelize
from dolfinx_fosls.nn.fe.arrays import from_arrays
from dolfinx_fosls.nn.fe.functions import BasisNetwork, FunctionNetwork
from dolfinx_fosls.nn.fe.slabs import SlabNetwork
from dolfinx_fosls.nn.io.loading import load, load_loss
from dolfinx_fosls.nn.io.pickling import restore
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.losses.loss import Loss
from dolfinx_fosls.nn.losses.preconditioner import Preconditioner
from dolfinx_fosls.nn.network import Network

__all__ = [
    "BasisNetwork",
    "FunctionNetwork",
    "Layer",
    "Loss",
    "Network",
    "Preconditioner",
    "SlabNetwork",
    "add",
    "concatenate",
    "from_arrays",
    "identity",
    "load",
    "load_loss",
    "parallelize",
    "restore",
]
