"""Exact transfer of Functions from a mesh to any refinement of it."""

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.bisection import coefficients
from dolfinx_fosls.mesh.bisection.lineage import (
    Lineage,
    bit_location,
    comparable,
    is_refined,
    key_order,
    last_descendant,
    lineage_in,
    lineage_of,
    widened,
)
from dolfinx_fosls.mesh.bisection.rules import rules
from dolfinx_fosls.mesh.exchange import Route, ranges
from dolfinx_fosls.mesh.functions import function_space, new_function

_UNRELATED = (
    "the Function lives on another mesh, which is neither this one nor one that it was refined "
    "from; interpolate it onto this mesh first"
)


class Prolongation:
    """Matches the cells of `fine` with their ancestors in `coarse`, once for many Functions.

    It keeps neither mesh alive. Collective.
    """

    def __init__(self, coarse: dolfinx.mesh.Mesh, fine: dolfinx.mesh.Mesh) -> None:
        same_ranks = coarse.comm.Compare(fine.comm) in (MPI.IDENT, MPI.CONGRUENT)
        if not (same_ranks and is_refined(fine) and _same_cell_type(coarse, fine)):
            raise InputError(_UNRELATED)
        target = lineage_of(fine)
        if (source := lineage_in(coarse, target.family)) is None:
            raise InputError(_UNRELATED)
        self._source_order = source.order
        words = max(source.key.shape[1], target.key.shape[1])
        keys, wanted = widened(source.key, words), widened(target.key, words)
        ends = last_descendant(keys, source.depth)
        self._sent, self._route = _to_descendants(fine.comm, keys, ends, wanted)

        keys, ends, depth, kind = map(self._send, (keys, ends, source.depth, source.kind))
        order = key_order(keys)
        found = np.searchsorted(comparable(keys)[order], comparable(wanted), side="right") - 1
        self._ancestors = order[found]
        depth, kind = depth[self._ancestors], kind[self._ancestors]
        if any_rank(fine.comm, np.any(depth > target.depth)):
            raise InputError(_UNRELATED)
        self._steps = _descent(fine.topology.dim, depth, kind, target)

    def __call__(self, coarse: dolfinx.fem.Function, fine: dolfinx.fem.Function) -> None:
        """Set `fine`, which has the same element, to `coarse`."""
        element = coarse.function_space.ufl_element()
        values = coefficients.read_cells(coarse)
        if self._source_order is not None:
            coefficients.reorder_vertices(element, values, self._source_order)
        values = self._send(values).take(self._ancestors, axis=0)
        for rows, corners in self._steps:
            values[rows] = coefficients.restrict(element, values.take(rows, axis=0), corners)
        coefficients.write_cells(fine, values)

    def _send(self, rows: np.ndarray) -> np.ndarray:
        return self._route.send(rows.take(self._sent, axis=0))


def prolong(
    functions: list[dolfinx.fem.Function], mesh: dolfinx.mesh.Mesh
) -> list[dolfinx.fem.Function]:
    """New Functions on `mesh` that equal `functions`, which share one coarser mesh."""
    prolongation = Prolongation(functions[0].function_space.mesh, mesh)
    results = []
    for function in functions:
        element = function.function_space.ufl_element()
        coefficients.check_nested(element)
        space = function_space(mesh, element)
        if function.dtype == np.float64:
            result = new_function(space, function.name)
        else:
            result = dolfinx.fem.Function(space, name=function.name, dtype=function.dtype)
        prolongation(function, result)
        results.append(result)
    return results


def _same_cell_type(a: dolfinx.mesh.Mesh, b: dolfinx.mesh.Mesh) -> bool:
    return bool(a.ufl_domain().ufl_coordinate_element() == b.ufl_domain().ufl_coordinate_element())


def _to_descendants(
    comm: MPI.Comm, keys: np.ndarray, ends: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, Route]:
    """Which source cells to send, and where: to each rank whose range of keys meets theirs."""
    bounds = comm.allgather(wanted[[0, -1]] if len(wanted) else None)
    keys, ends = comparable(keys), comparable(ends)
    held = np.array([rank for rank, bound in enumerate(bounds) if bound is not None])
    lowest, highest = (comparable(np.array([bounds[r][end] for r in held])) for end in (0, 1))
    first = np.searchsorted(highest, keys)
    counts = np.searchsorted(lowest, ends, side="right") - first
    return np.repeat(np.arange(len(keys)), counts), Route(comm, held[ranges(first, counts)])


def _descent(
    dim: int, depth: np.ndarray, kind: np.ndarray, target: Lineage
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The bisections from the ancestors down, as (target cells, the child's corners)."""
    table, corners = rules(dim), np.eye(dim + 1)
    steps = []
    rows = np.flatnonzero(depth < target.depth)
    depth, kind = depth[rows], kind[rows]
    while len(rows):
        word, mask = bit_location(depth)
        cases = 2 * kind + (target.key[rows, word] & mask > 0)
        for case in np.flatnonzero(np.bincount(cases)):
            parent, side = divmod(case, 2)
            extended = np.vstack([corners, (corners[0] + corners[table.edge_end[parent]]) / 2])
            steps.append((rows[cases == case], extended[table.child_vertices[parent, side]]))
        deeper = depth + 1 < target.depth[rows]
        rows, depth, kind = rows[deeper], depth[deeper] + 1, table.child_kind[kind[deeper]]
    return steps
