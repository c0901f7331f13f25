"""Putting the nodes of walls on the shapes that a user's functions describe."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.mesh.curved.nodes import Nodes
from dolfinx_fosls.mesh.vectorised import call_on_points

type Projection = Callable[[np.ndarray], np.ndarray]

ROUNDING = 64 * np.finfo(float).eps
# How exact a projection must be, which may work in single precision or by iteration.
_LOOSE = 1e-6
_NAME = "the projection of follow"
# Enough to reach rounding where two shapes meet at 20 degrees. At a smaller angle, a point on
# one of them is very near the other anyway.
_ALTERNATIONS = 250
# A vertex's distance from the shape, over the size of its facet.
_NOTABLE, _TOO_FAR = 0.05, 0.5


def project_nodes(nodes: Nodes, projections: Sequence[Projection | None]) -> None:
    """Correct the offsets on the walls that have a projection. Collective.

    A node on several shapes, flat walls among them, is projected on them in turn until it rests.
    """
    known = [number for number, project in enumerate(projections) if project]
    if not known:
        return
    left = np.where(np.isin(nodes.shape, known), nodes.shape, -1)[:, None]
    ranked = []
    for _ in range(nodes.dim):
        ranked.append(nodes.highest(left))
        left = np.where(left == ranked[-1][nodes.of_sides], -1, left)
    held = np.zeros(nodes.count, bool)
    held[nodes.of_cells] = True
    chosen = np.flatnonzero((ranked[0] >= 0) & held)
    shapes, sliding = np.array(ranked)[:, chosen], nodes.sliding(chosen)
    meets = (shapes[1] >= 0) | (np.einsum("nii->n", sliding) < nodes.dim - 0.5)

    places = nodes.points[chosen] + nodes.offsets[chosen]
    sizes, moving = np.abs(places).max(axis=1, initial=0), np.arange(len(chosen))
    with collective_errors(nodes.comm, _NAME):
        for _ in range(_ALTERNATIONS):
            moved = places[moving]
            for numbers in shapes[:, moving]:
                for number in np.unique(numbers[numbers >= 0]):
                    rows = numbers == number
                    moved[rows] = projected(projections[number], moved[rows])
            steps = np.einsum("nij,nj->ni", sliding[moving], moved - places[moving])
            places[moving] += steps
            restless = np.abs(steps).max(axis=1, initial=0) > ROUNDING / 16 * sizes[moving]
            moving = moving[meets[moving] & restless]
            if not len(moving):
                break
    offsets = places - nodes.points[chosen]
    # A vertex that is in place stays exactly there.
    nodes.offsets[chosen] = offsets * (np.abs(offsets).max(axis=1) > ROUNDING * sizes)[:, None]


def lies_on(nodes: Nodes, projections: Sequence[Projection | None]) -> bool:
    """Whether the nodes' true places are on these shapes already. Collective."""
    before = nodes.offsets.copy()
    project_nodes(nodes, projections)
    change, gap, size = (
        nodes.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        for values in (nodes.offsets - before, before, nodes.points)
    )
    return bool(change <= 0.01 * gap + _LOOSE * size)


def check_projection(nodes: Nodes, number: int, project: Projection, part: str) -> None:
    """Refuse a function that is no projection on a shape near the walls it is for. Collective."""
    sides = nodes.shape == number
    points, sizes = nodes.points[nodes.of_sides[sides]], nodes.diameters()[sides, None]
    distances = np.zeros(points.shape[:2])
    with collective_errors(nodes.comm, _NAME):
        if len(points):
            once = projected(project, points.reshape(-1, nodes.dim), check=True)
            again = np.linalg.norm(projected(project, once) - once, axis=1)
            distances = np.linalg.norm(once.reshape(points.shape) - points, axis=2)
            if again.max() > 0.01 * distances.max() + _LOOSE * np.abs(points).max():
                raise InputError(
                    f"{_NAME} must leave the points of the shape where they are, but it moves its "
                    f"own result {once[again.argmax()].tolist()} by {again.max():.2g}"
                )
    shares = distances[:, : nodes.dim] / sizes
    worst = (0.0, 0.0, [0.0])
    if shares.size:
        where = np.unravel_index(shares.argmax(), shares.shape)
        worst = (float(shares[where]), float(distances[where]), points[where].tolist())
    share, distance, point = nodes.comm.allreduce(worst, MPI.MAX)
    found = f"the vertex {point} of {part} is {distance:.2g} away from the shape to follow"
    if share > _TOO_FAR:
        raise InputError(
            f"{found}, more than half the size of its facet; check the part, and the shape's "
            "position and units, and call follow before refining"
        )
    if share > _NOTABLE:
        warn(f"{found}; refinement will move it there")


def projected(project: Projection | None, points: np.ndarray, check: bool = False) -> np.ndarray:
    """Points (n, d) on the shape, or an `InputError` if the function returns no such."""
    assert project is not None
    dim = points.shape[1]
    result = call_on_points(project, points, _NAME, check=check)
    if result.shape[:-1] not in ((dim,), (3,)) or result.dtype.kind not in "iuf":
        raise InputError(
            f"{_NAME} must return the real coordinates of each point: for x of shape "
            f"(3, {len(points)}) it returned {result.dtype} of shape {result.shape}"
        )
    result = result[:dim].T.astype(float)
    if not np.isfinite(result).all():
        point = points[np.isfinite(result).all(axis=1).argmin()].tolist()
        raise InputError(f"{_NAME} returned NaN or infinity for the point {point}")
    return result
