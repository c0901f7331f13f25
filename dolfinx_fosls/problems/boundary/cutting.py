"""Spaces whose functions may jump across some inner facets. The mesh stays whole."""

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph, la

from dolfinx_fosls.mesh.cells.simplices import components
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.mesh.functions import element_of, function_space, new_function

# Of the messages by which an index map finds its neighbours.
_TAG = 1202


class CutSpace(fem.FunctionSpace):
    """Its element does not tell it from the uncut space, so users get its functions `broken`."""


def cut_open(space: fem.FunctionSpace, walls: np.ndarray) -> CutSpace:
    """Give each side of these local facets degrees of freedom of its own. Collective."""
    mesh, dofmap, comm = space.mesh, space.dofmap, space.mesh.comm
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    numbers = new_function(space).x
    numbers.array[fem.locate_dofs_topological(space, mesh.topology.dim - 1, walls)] = 1
    is_kept = numbers.array[: dofmap.index_map.size_local] == 0
    places = np.nonzero(numbers.array[dofmap.list[: cell_map.size_local]])
    copies, ranks = _copies(space, walls, *places)

    kept = np.array(comm.allgather(int(is_kept.sum())))
    added = np.bincount(ranks, minlength=comm.size)
    ends, count = np.cumsum(kept + added), int((kept + added)[comm.rank])
    first, last = ends[comm.rank] - count, ends[comm.rank]
    numbers.array[: len(is_kept)] = first + np.cumsum(is_kept) - 1
    numbers.scatter_forward()
    by_cell = la.vector(cell_map, space.ufl_element().dim)
    table = by_cell.array.reshape(-1, space.ufl_element().dim)
    table[:] = numbers.array[dofmap.list]
    table[places] = copies + np.cumsum(kept)[ranks[copies]]
    by_cell.scatter_forward()
    is_ghost = (table < first) | (table >= last)
    ghosts, position = np.unique(table[is_ghost].astype(np.int64), return_inverse=True)
    table -= first
    table[is_ghost] = count + position
    owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
    index_map = cpp.common.IndexMap(comm, count, ghosts, owners, _TAG)
    listed = graph.adjacencylist(table.astype(np.int32))._cpp_object
    cut = cpp.fem.DofMap(dofmap.dof_layout, index_map, 1, listed, 1)
    native = cpp.fem.FunctionSpace_float64(mesh._cpp_object, space.element._cpp_object, cut)
    return CutSpace(mesh, space.ufl_element(), native)


def _copies(
    space: fem.FunctionSpace, walls: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which copy each of these cells' degrees of freedom is, and each copy's rank, ascending.

    Cells share a copy if facets that are no walls join them around it, as at the rim of a wall.
    """
    dofmap, topology, comm = space.dofmap, space.mesh.topology, space.mesh.comm
    on_side = np.zeros((space.ufl_element().dim, topology.dim + 1), dtype=bool)
    for side in range(topology.dim + 1):
        on_side[dofmap.dof_layout.entity_closure_dofs(topology.dim - 1, side), side] = True
    facets = cell_facets(space.mesh)[cells]
    user, side = np.nonzero(on_side[places] & ~np.isin(facets, walls))
    dofs = dofmap.index_map.local_to_global(dofmap.list[cells[user], places[user]])
    passages = topology.index_map(topology.dim - 1).local_to_global(facets[user, side])
    starts = np.cumsum([0, *comm.allgather(len(cells))])
    links = np.concatenate(comm.allgather(np.c_[starts[comm.rank] + user, dofs, passages]))
    _, some, same = np.unique(links[:, 1:], axis=0, return_index=True, return_inverse=True)
    labels = components(links[:, 0], links[some[same.ravel()], 0], starts[-1])[1]
    leaders, copies = np.unique(
        np.unique(labels, return_index=True)[1][labels], return_inverse=True
    )
    ranks = np.searchsorted(starts, leaders, side="right") - 1
    return copies[starts[comm.rank] : starts[comm.rank + 1]], ranks


def broken(function: fem.Function) -> fem.Function:
    """A function on a `CutSpace` as the same discontinuous polynomials; any other as it is."""
    space, element = function.function_space, function.ufl_element()
    if not isinstance(space, CutSpace):
        return function
    mesh, rows = space.mesh, element.num_sub_elements
    row = element_of("DG", mesh.basix_cell(), element.embedded_superdegree, (mesh.geometry.dim,))
    target = function_space(mesh, basix.ufl.mixed_element([row] * rows) if rows else row)
    result = new_function(target, function.name)
    _interpolate(result, function)
    return result


def restore(function: fem.Function, published: fem.Function) -> None:
    """Give a function the values that `broken` returned, for it or one on a like space."""
    if not isinstance(function.function_space, CutSpace) or isinstance(
        published.function_space, CutSpace
    ):
        function.x.array[:] = published.x.array
    else:
        _interpolate(function, published)


def _interpolate(target: fem.Function, source: fem.Function) -> None:
    element = target.ufl_element()
    target.function_space.mesh.topology.create_entity_permutations()
    rows = range(element.num_sub_elements if element.is_mixed else 0)
    for copy, part in [(target.sub(i), source.sub(i)) for i in rows] or [(target, source)]:
        copy.interpolate(part)
    target.x.scatter_forward()
