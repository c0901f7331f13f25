"""Carrying a network over to a finer mesh."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from dolfinx_fosls.common.monomials import monomials, tabulate
from dolfinx_fosls.errors import InputError, MeshError
from dolfinx_fosls.mesh import as_domain
from dolfinx_fosls.nn import FunctionNetwork, SlabNetwork
from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.fe.spaces import Element, ProductSpace, number_dofs
from dolfinx_fosls.nn.search.halfspaces import half_spaces
from dolfinx_fosls.translate.networks.gathering import GatheredMesh

_CANDIDATES = 12


def grow(network: FunctionNetwork, finer: Any) -> FunctionNetwork:
    """The same function as a network on a finer mesh, with more coefficients. Collective.

    Args:
        network: Given alike on all ranks.
        finer: A `Domain` or mesh whose cells subdivide the network's, over any number of levels.
            If it follows a curved shape, they need not do so exactly, and near that shape the
            function is interpolated.

    Returns:
        A network with the same fields, elements, construction and precision. It has a
        coefficient for every shape function, ordered as `to_torch` would on `finer`.
    """
    if not isinstance(network, FunctionNetwork) or isinstance(network, SlabNetwork):
        raise InputError(f"grow takes the network of a function, not a {type(network).__name__}")
    finer = as_domain(finer)
    gathered = GatheredMesh(finer.mesh)
    fine, old = gathered.simplices, network.space
    if fine.dim != old.mesh.dim:
        raise MeshError(f"a network in {old.mesh.dim}D cannot grow to a mesh in {fine.dim}D")
    coarse = FunctionNetwork(old, network.coefficients)  # In float64 and on the CPU.
    parents, corners = (_nearest_parents if finer.is_curved else _parents)(coarse, fine)
    weights = coarse.shapes.split(coarse.coefficients.detach())

    numbered = {e: number_dofs(e, gathered.nodes) for e in {f.element for f in old.factors}}
    pieces = []
    for factor, weight in zip(old.factors, weights, strict=True):
        new, table = numbered[factor.element], factor.element.table
        pieces.append(np.empty(new.count))
        for block in fine.blocks():
            polynomials = np.tensordot(weight.numpy()[factor.dofs[parents[block]]], table, 1)
            pieces[-1][new.dofs[block]] = _restrict(factor.element, polynomials, corners[block])
    space = ProductSpace(fine, tuple(numbered[f.element] for f in old.factors), old.fields)
    return FunctionNetwork(space, np.concatenate(pieces), network.construction).to(network.like)


def _parents(coarse: FunctionNetwork, fine: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """Each fine cell's coarse cell, and its vertices' barycentric coordinates in that."""
    mesh, points = coarse.space.mesh, fine.corners()
    parents = coarse.locator(torch.from_numpy(points.mean(axis=1))).numpy()
    corners = mesh.barycentric(parents, points)
    rounding = 1e-12 + 16 * half_spaces(mesh, np.dtype(np.float64)).blur[parents]
    astray = (parents < 0) | (corners.min(axis=(1, 2)) < -rounding)
    if astray.any():
        raise MeshError(
            "the mesh does not refine the network's: the cell with corners "
            f"{points[astray][0].tolist()} lies in no single cell of that"
        )
    covered = np.bincount(parents, abs(np.linalg.det(corners)), minlength=mesh.num_cells)
    if (abs(covered - 1) > 1e-6 + np.bincount(parents, rounding, mesh.num_cells)).any():
        raise MeshError("the mesh does not refine the network's: it covers only part of the domain")
    return parents, corners


def _nearest_parents(coarse: FunctionNetwork, fine: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """Likewise where vertices have moved: a cell beyond the coarse mesh continues one nearby."""
    mesh, points = coarse.space.mesh, fine.corners()
    centres, old = points.mean(axis=1), mesh.corners()
    parents = coarse.locator(torch.from_numpy(centres)).numpy()
    beyond = np.flatnonzero(parents < 0)
    nearest = np.arange(1, min(_CANDIDATES, mesh.num_cells) + 1)
    candidates = KDTree(old.mean(axis=1)).query(centres[beyond], nearest)[1]
    depths = [mesh.barycentric(c, centres[beyond, None]).min(axis=(1, 2)) for c in candidates.T]
    parents[beyond] = candidates[np.arange(len(beyond)), np.argmax(depths, axis=0)]
    sizes = np.linalg.norm(np.ptp(old, axis=1), axis=1)
    far = np.linalg.norm(centres - old.mean(axis=1)[parents], axis=1) > sizes[parents]
    uncovered = KDTree(centres).query(old.mean(axis=1))[0] > sizes
    if far.any() or uncovered.any() or fine.num_cells < mesh.num_cells:
        raise MeshError("the mesh does not refine the network's: it is coarser, or lies elsewhere")
    return parents, mesh.barycentric(parents, points)


def _restrict(element: Element, polynomials: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Polynomials on the parents' reference cells -> the dofs of the same on the children."""
    d, degree = corners.shape[1] - 1, element.degree
    lattice = np.array([np.eye(d + 1)[list(m)].mean(axis=0) for m in monomials(d, max(degree, 1))])
    values = polynomials @ tabulate(lattice @ corners, degree).transpose(0, 2, 1)
    edges = corners[:, 1:, 1:] - corners[:, :1, 1:]
    if element.mapping == "covariant":
        values = edges @ values
    elif element.mapping == "contravariant":
        values = np.linalg.solve(edges.transpose(0, 2, 1), values)
        values *= np.linalg.det(edges)[:, None, None]
    shapes = (element.table @ tabulate(lattice, degree).T).reshape(len(element.table), -1)
    return values.reshape(len(values), -1) @ np.linalg.pinv(shapes)
