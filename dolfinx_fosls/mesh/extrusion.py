"""Space-time meshes over a 2D domain."""

from functools import partial

import dolfinx
import numpy as np

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.curved.nodes import FLAT
from dolfinx_fosls.mesh.curved.projection import Projection, projected
from dolfinx_fosls.mesh.domain import Domain, as_domain, from_patch, to_patch
from dolfinx_fosls.mesh.groups import UNTAGGED, Groups
from dolfinx_fosls.mesh.patch import Patch, edge_numbers, edges
from dolfinx_fosls.mesh.stock import NO_4D, time_axis

# A prism over the triangle (0, 1, 2) as three tetrahedra: each corner's triangle vertex and layer.
_VERTEX = np.array([[0, 1, 2, 2], [0, 1, 1, 2], [0, 0, 1, 2]])
_LAYER = np.array([[0, 0, 0, 1], [0, 0, 1, 1], [0, 1, 1, 1]])
# The triangle's edge over which each facet stands, or 3 for none.
_EDGE = np.array([[0, 1, 3, 3], [0, 3, 3, 2], [3, 3, 1, 2]])


def extrude(domain: Domain | dolfinx.mesh.Mesh, T: float = 1.0, steps: int = 8) -> Domain:
    """Return (0, T) times a 2D domain as a conforming mesh of tetrahedra. Time is `x[0]`.

    Groups keep their names and numbers, and those of points become groups of edges. The new
    facet groups "initial" and "final" take the next free numbers. A curved domain stays so.
    Collective.

    Args:
        domain: The domain in space.
        T: The final time.
        steps: Divisions in time. Each gives three tetrahedra a triangle.

    Raises:
        UnsupportedError: The domain is 3D.
    """
    domain = as_domain(domain)
    if domain.dim != 2:
        raise UnsupportedError(NO_4D)
    times = time_axis(T, steps)
    groups, initial = _with_time_groups(domain.facet_groups)
    base = to_patch(domain)
    count = len(base.cells)

    # Ordering each triangle's vertices by position makes neighbours cut their common side alike.
    x, y = base.points[base.cells].transpose(2, 0, 1)
    base = base.reordered(np.lexsort((y, x), axis=1))
    cells = base.cells[:, None, _VERTEX] * len(times) + (np.arange(steps)[:, None, None] + _LAYER)

    values = _upright(base.data.get("facet_values", np.full((count, 3), UNTAGGED, np.int32)), steps)
    values[:, 0, 0, 3], values[:, -1, 2, 0] = initial, initial + 1

    original = domain.mesh.topology.original_cell_index[:count, None]
    data = {
        "facet_values": values.reshape(-1, 4),
        "original": (original * 3 * steps + np.arange(3 * steps)).ravel(),
    }
    if "cell_values" in base.data:
        data["cell_values"] = np.repeat(base.data["cell_values"], 3 * steps)
    if "point_values" in base.data:
        low, high = _VERTEX[:, edges(3)].transpose(2, 0, 1)
        upright = np.where(low == high, base.data["point_values"][:, low], np.int32(UNTAGGED))
        data["edge_values"] = np.repeat(upright, steps, axis=0).reshape(-1, 6)
    if domain.is_curved:
        data |= _extruded_shape(base.data, times)
    points = np.column_stack(
        [np.tile(times, len(base.points)), np.repeat(base.points, len(times), axis=0)]
    )
    ids = (base.ids[:, None] * len(times) + np.arange(len(times))).ravel()
    patch = Patch(points, ids, cells.reshape(-1, 4), data)
    result = from_patch(domain.comm, patch, domain.cell_groups, groups, domain.point_groups)
    result.projections = tuple(p and partial(_at_all_times, p) for p in domain.projections)
    return result


def _upright(values: np.ndarray, steps: int) -> np.ndarray:
    """Values of the triangles' edges on the facets over them: (triangle, step, 3, 4)."""
    padded = np.pad(values, ((0, 0), (0, 1)), constant_values=UNTAGGED)
    return np.repeat(padded[:, None, _EDGE], steps, axis=1)


def _extruded_shape(data: dict[str, np.ndarray], times: np.ndarray) -> dict[str, np.ndarray]:
    """The displacement to the true shape is the same at all times."""
    steps, (low, high) = len(times) - 1, _VERTEX[:, edges(3)].transpose(2, 0, 1)
    walls = _upright(data["walls"], steps)
    walls[:, 0, 0, 3] = walls[:, -1, 2, 0] = FLAT
    # With a zero for the time, and a bulge of zero for the upright edges.
    lags = np.pad(data["lags"], ((0, 0), (0, 0), (1, 0)))[:, _VERTEX]
    bulges = np.pad(data["bulges"], ((0, 0), (0, 1), (1, 0)))[:, edge_numbers(2)[low, high]]
    return {
        "walls": walls.reshape(-1, 4),
        "lags": np.repeat(lags, steps, axis=0).reshape(-1, 4, 3),
        "bulges": np.repeat(bulges, steps, axis=0).reshape(-1, 6, 3),
        "volumes": np.outer(data["volumes"], np.diff(times) / 3).repeat(3),
    }


def _at_all_times(project: Projection, x: np.ndarray) -> np.ndarray:
    return np.vstack([x[0], projected(project, x[1:].T).T])


def _with_time_groups(groups: Groups) -> tuple[Groups, int]:
    """The groups with "initial" and "final" added, and the number of the first."""
    for name in ("initial", "final"):
        if name in groups.names:
            raise InputError(f"the domain already has a facet group named {name!r}")
    stored = [value for values in groups.values.values() for value in values]
    first = max([0, *stored, *groups.values, *groups.names.values()]) + 1
    values = {**groups.values, first: (first,), first + 1: (first + 1,)}
    return Groups(values, {**groups.names, "initial": first, "final": first + 1}), first
