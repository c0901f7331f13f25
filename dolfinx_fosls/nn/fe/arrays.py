"""Networks from plain vertex and cell arrays, in any dimension and without DOLFINx."""

from math import factorial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from dolfinx_fosls.errors import InputError, MeshError, UnsupportedError
from dolfinx_fosls.nn.fe.functions import BasisNetwork, FunctionNetwork
from dolfinx_fosls.nn.fe.mesh_network import construction_for
from dolfinx_fosls.nn.fe.simplices import Simplices, sort_mesh
from dolfinx_fosls.nn.fe.spaces import Element, Factor, ProductSpace, number_dofs


@overload
def from_arrays(
    vertices: Any,
    cells: Any,
    values: None = ...,
    space: str = ...,
    *,
    activations: str = ...,
    almost_everywhere: bool = ...,
) -> BasisNetwork: ...
@overload
def from_arrays(
    vertices: Any,
    cells: Any,
    values: ArrayLike | Tensor,
    space: str = ...,
    *,
    activations: str = ...,
    almost_everywhere: bool = ...,
) -> FunctionNetwork: ...
def from_arrays(
    vertices: Any,
    cells: Any,
    values: Any = None,
    space: str = "P1",
    *,
    activations: str = "mixed",
    almost_everywhere: bool = False,
) -> FunctionNetwork | BasisNetwork:
    """Compile a lowest-order function, or a basis, on a simplicial mesh of any dimension d.

    Args:
        vertices: Coordinates, (vertices, d).
        cells: Vertex numbers, (cells, d + 1), in any order and orientation.
        values: For "P1" one value per vertex, for "P0" one per cell. For "RT0" the outward flux
            through the facet opposite each vertex of each cell, (cells, d + 1); the two sides
            of a facet must agree. Further axes are components, or the rows of a matrix.
            Leave it out to get the network of all shape functions.
        space: "P1", "P0" or "RT0".
        activations: As for `to_torch`.
        almost_everywhere: As for `to_torch`.

    Returns:
        A network with the one field "u". For "P1" and "P0" its coefficients are `values` in
        the given order, component after component. A basis has one shape function per vertex,
        per cell, or per row of its `metadata["facets"]`. Such a row lists the vertices p_1 to p_d
        of a facet, and the flux through it is 1 along the normal n for which
        det(n, p_2 - p_1, ..., p_d - p_1) > 0.
    """
    construction = construction_for(activations, almost_everywhere)
    vertices, cells = _real(vertices, "vertices"), _real(cells, "cells")
    if vertices.ndim != 2 or cells.ndim != 2 or not 2 <= cells.shape[1] == vertices.shape[1] + 1:
        raise MeshError(
            f"vertices of shape {vertices.shape} and cells of shape {cells.shape} are not "
            "(vertices, d) and (cells, d + 1): manifolds and other cells are not supported"
        )
    if cells.dtype.kind not in "iu" or ((cells < 0) | (cells >= len(vertices))).any():
        raise MeshError(f"cells must hold integers from 0 to {len(vertices) - 1}")
    leading = {"P1": (len(vertices),), "P0": (len(cells),), "RT0": cells.shape}
    if space not in leading:
        raise UnsupportedError(f"space must be one of {list(leading)}, not {space!r}")

    mesh, rows, columns = sort_mesh(vertices, cells.astype(np.int64))
    d, nodes = mesh.dim, cells[rows[:, None], columns].astype(np.int32)
    if space == "P1":
        element = Element("P1", 1, "identity", np.eye(d + 1)[:, None], 1 << np.arange(d + 1))
        factor = Factor(element, nodes, len(vertices))
    elif space == "P0":
        element = Element("P0", 0, "identity", np.ones((1, 1, 1)), np.array([2 ** (d + 1) - 1]))
        factor = Factor(element, rows[:, None].astype(np.int32), len(cells))
    else:
        factor = number_dofs(_raviart_thomas(d), nodes)

    if values is None:
        basis = BasisNetwork(ProductSpace(mesh, (factor,), {"u": (0,)}), construction)
        if space == "RT0":
            basis.metadata["facets"] = _facet_vertices(factor, nodes).tolist()
        return basis
    values = _real(values, "values")
    if values.shape[: len(leading[space])] != leading[space] or not values.size:
        raise InputError(f"{space} needs values of shape {leading[space]}, not {values.shape}")
    values = values.astype(np.float64).reshape(*leading[space], -1)
    if space == "RT0":
        values = _facet_fluxes(mesh, factor, values[rows[:, None], columns])
    copies = values.shape[1]
    product = ProductSpace(mesh, (factor,) * copies, {"u": tuple(range(copies))})
    return FunctionNetwork(product, values.T.ravel(), construction)


def _real(array: Any, name: str) -> np.ndarray:
    try:
        result = np.asarray(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if result.dtype.kind == "c":
        raise UnsupportedError(f"complex {name} are not supported")
    if result.dtype.kind not in "biuf" or not np.isfinite(result).all():
        raise InputError(f"{name} must be finite numbers")
    return result


def _raviart_thomas(d: int) -> Element:
    """Shape function i is a multiple of x - vertex i, with flux (-1)^i out of the opposite facet.

    With these signs, the Piola map makes sorted cells agree on each facet's direction.
    """
    corners = np.eye(d + 1)[:, 1:]
    table = corners.T[None] - corners[:, :, None]
    table *= factorial(d - 1) * (-1.0) ** np.arange(d + 1)[:, None, None]
    return Element("RT0", 1, "contravariant", table, 2 ** (d + 1) - 1 - (1 << np.arange(d + 1)))


def _facet_vertices(factor: Factor, nodes: np.ndarray) -> np.ndarray:
    """The vertices of each RT0 shape function's facet, in the order that fixes its direction."""
    corners = nodes.shape[1]
    others = np.nonzero(~np.eye(corners, dtype=bool))[1].reshape(corners, -1)
    facets = np.empty((factor.count, corners - 1), dtype=nodes.dtype)
    facets[factor.dofs] = nodes[:, others]
    return facets


def _facet_fluxes(mesh: Simplices, factor: Factor, outward: np.ndarray) -> np.ndarray:
    orientation = np.linalg.slogdet(mesh.frames[:, 1:])[0]
    local = outward * (orientation[:, None] * (-1.0) ** np.arange(mesh.dim + 1))[..., None]
    fluxes = np.empty((factor.count, outward.shape[2]))
    fluxes[factor.dofs] = local
    mismatch = abs(fluxes[factor.dofs] - local).max()
    if mismatch > 1e-8 * abs(local).max():
        raise InputError(
            f"the outward fluxes on the two sides of a facet must add up to 0, but miss by "
            f"{mismatch:.3g}: this is no RT0 function"
        )
    return fluxes
