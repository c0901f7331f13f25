"""Functions as coefficients of each cell's reference basis, and their restriction to subcells."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import basix
import dolfinx
import numpy as np
from scipy.linalg import block_diag

from dolfinx_fosls.errors import UnsupportedError

type Element = Any  # a basix.ufl element

_NESTED = {
    basix.ElementFamily.P,
    basix.ElementFamily.RT,
    basix.ElementFamily.BDM,
    basix.ElementFamily.N1E,
    basix.ElementFamily.N2E,
}


def check_nested(element: Element) -> None:
    """Refuse an element whose space on a mesh does not lie in that on every refinement."""
    for part in _parts(element):
        if part.is_quadrature or getattr(part, "element_family", None) not in _NESTED:
            raise UnsupportedError(
                f"a Function in {part} has no exact counterpart on a refined mesh; "
                "use Lagrange, Raviart-Thomas, BDM or Nedelec elements"
            )


def _parts(element: Element) -> Iterator[Element]:
    """The elements that a mixed element consists of, in the order of their unknowns."""
    if element.is_mixed:
        for sub_element in element.sub_elements:
            yield from _parts(sub_element)
    else:
        yield element


def read_cells(function: dolfinx.fem.Function) -> np.ndarray:
    """One row of reference coefficients for each owned cell."""
    function.x.scatter_forward()
    space = function.function_space
    values = function.x.array.take(_cell_unknowns(space))
    _orient(space, values, "Tt_apply")
    return values


def write_cells(function: dolfinx.fem.Function, values: np.ndarray) -> None:
    """The inverse of `read_cells`. It overwrites `values`."""
    space = function.function_space
    _orient(space, values, "Tt_inv_apply")
    function.x.array[_cell_unknowns(space).ravel()] = values.ravel()
    function.x.scatter_forward()


def _cell_unknowns(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    topology, size = space.mesh.topology, space.dofmap.bs
    blocks = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    if size == 1:
        return blocks
    return (blocks[:, :, None] * size + np.arange(size)).reshape(-1, blocks.shape[1] * size)


def _orient(space: dolfinx.fem.FunctionSpace, values: np.ndarray, operation: str) -> None:
    """Convert in place between the mesh's orientation of edges and faces and each cell's own."""
    topology, start = space.mesh.topology, 0
    # Part by part, because these methods crash on a mixed element.
    for part in _parts(space.ufl_element()):
        columns, start = slice(start, start + part.dim), start + part.dim
        element = dolfinx.fem.finiteelement(topology.cell_type, part, np.float64)
        if element.needs_dof_transformations:
            topology.create_entity_permutations()
            if len(values):
                block = np.ascontiguousarray(values[:, columns])
                orientations = topology.get_cell_permutation_info()[: len(values)]
                getattr(element, operation)(block.reshape(-1), orientations, part.block_size)
                values[:, columns] = block


def restrict(element: Element, values: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Coefficients on the subcell whose vertices have the barycentric coordinates `corners`."""
    return values @ _restriction(element, tuple(map(tuple, corners.tolist())))


@lru_cache(maxsize=1024)
def _restriction(element: Element, corners: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """Piola maps compose, so this matrix depends on the reference cells alone."""
    vertices = np.array(corners)[:, 1:]
    jacobian = (vertices[1:] - vertices[0]).T
    blocks = []
    for part in _parts(element):
        scalar = part.basix_element
        table = scalar.tabulate(0, vertices[0] + scalar.points @ jacobian.T)[0]
        if scalar.map_type == basix.MapType.covariantPiola:
            table = table @ jacobian
        elif scalar.map_type == basix.MapType.contravariantPiola:
            table = table @ np.linalg.inv(jacobian).T * np.linalg.det(jacobian)
        matrix = scalar.interpolation_matrix @ table.transpose(2, 0, 1).reshape(-1, scalar.dim)
        # Entries such as 0, 1 and 1/2 are then exact, and so is a copy.
        rounded = np.round(matrix * 2**10) / 2**10
        matrix = np.where(np.abs(matrix - rounded) < 1e-14, rounded, matrix)
        blocks.append(np.kron(matrix.T, np.eye(part.block_size)))
    return block_diag(*blocks)


def reorder_vertices(element: Element, values: np.ndarray, orders: np.ndarray) -> None:
    """Convert coefficients in place to cells whose vertices are permuted by `orders`."""
    corners = orders.shape[1]
    codes = orders @ corners ** np.arange(corners)
    for code in np.flatnonzero(np.bincount(codes)):
        rows = np.flatnonzero(codes == code)
        values[rows] = restrict(element, values[rows], np.eye(corners)[orders[rows[0]]])
