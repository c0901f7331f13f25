"""Ready-made domains with named boundary parts. Each rank builds its own share of the cells."""

import itertools
import math
from collections.abc import Callable, Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.domain import Domain, from_patch
from dolfinx_fosls.mesh.exchange import even_share
from dolfinx_fosls.mesh.groups import UNTAGGED, Groups, is_integer
from dolfinx_fosls.mesh.patch import Patch

_SIDES = ["left", "right", "bottom", "top"]


def rectangle(
    n: int | Sequence[int] = 8,
    lower: Sequence[float] = (0.0, 0.0),
    upper: Sequence[float] = (1.0, 1.0),
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle with the sides "left", "right", "bottom" and "top" (tags 1 to 4).

    Args:
        n: Divisions of each side, or (nx, ny). Each grid square holds two triangles.
        lower: The corner with the lowest coordinates.
        upper: The opposite corner.
        comm: The ranks to spread over.
    """
    return _grid_domain(comm, _axes(2, n, lower, upper), _SIDES)


def box(
    n: int | Sequence[int] = 4,
    lower: Sequence[float] = (0.0, 0.0, 0.0),
    upper: Sequence[float] = (1.0, 1.0, 1.0),
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box with the sides "left", "right" (x), "front", "back" (y), "bottom", "top" (z).

    The sides have the tags 1 to 6.

    Args:
        n: Divisions of each side, or (nx, ny, nz). Each grid cube holds six tetrahedra.
        lower: The corner with the lowest coordinates.
        upper: The opposite corner.
        comm: The ranks to spread over.
    """
    names = ["left", "right", "front", "back", "bottom", "top"]
    return _grid_domain(comm, _axes(3, n, lower, upper), names)


def l_shape(n: int = 2, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The square (-1, 1)^2 less the quadrant x > 0, y < 0.

    The two sides at the origin are "reentrant" (tag 2), the others "outer" (tag 1).

    Args:
        n: Divisions of a unit length.
        comm: The ranks to spread over.
    """
    return _notched_cube(comm, 2, n, lambda index: (index[0] >= n) & (index[1] < n))


def fichera(n: int = 1, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The cube (-1, 1)^3 less the octant x, y, z > 0.

    The three faces at the origin are "reentrant" (tag 2), the others "outer" (tag 1).

    Args:
        n: Divisions of a unit length.
        comm: The ranks to spread over.
    """
    return _notched_cube(comm, 3, n, lambda index: (index >= n).all(axis=0))


def cook_membrane(n: int | Sequence[int] = 4, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Cook's membrane, with the corners (0, 0), (48, 44), (48, 60) and (0, 44).

    Its sides are "left" (clamped in the benchmark), "right" (loaded), "bottom" and "top".

    Args:
        n: Divisions of each side, or (nx, ny).
        comm: The ranks to spread over.
    """
    across, up = _axes(2, n, (0, 0), (1, 1))
    # Running downwards makes the grid cut each quadrilateral along its shorter diagonal.
    patch = _grid(comm, [across, up[::-1]], [1, 2, 4, 3])
    s, t = patch.points.T
    patch.points = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])
    return from_patch(comm, patch, Groups(), Groups.numbered(_SIDES))


def space_time_box(
    n: int | Sequence[int] = 8,
    lower: float | Sequence[float] = (0.0,),
    upper: float | Sequence[float] = (1.0,),
    *,
    T: float = 1.0,
    steps: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """(0, T) times an interval or a rectangle. Time is `x[0]`.

    The sides are "left" and "right" (`x[1]`), in 2+1 also "bottom" and "top" (`x[2]`), and then
    "initial" and "final", with tags from 1 in that order.

    Args:
        n: Divisions of each side in space, or one number a space dimension.
        lower: The lowest corner in space: one number for 1+1, two for 2+1.
        upper: The opposite corner.
        T: The final time.
        steps: Divisions in time; by default the largest of `n`.
        comm: The ranks to spread over.

    Raises:
        UnsupportedError: Space has three dimensions.
    """
    dim = max(np.size(n), np.size(lower), np.size(upper))
    if dim > 2:
        raise UnsupportedError(NO_4D)
    space = _axes(dim, n, lower, upper)
    time = time_axis(T, max(map(len, space)) - 1 if steps is None else steps)
    names = [*_SIDES[: 2 * dim], "initial", "final"]
    patch = _grid(comm, [time, *space], np.roll(np.arange(1, len(names) + 1), 2).tolist())
    return from_patch(comm, patch, Groups(), Groups.numbered(names))


NO_4D = "3+1 space-time needs a 4D mesh, which DOLFINx lacks; use fosls.march on the 3D mesh"


def time_axis(T: float, steps: int) -> np.ndarray:
    """The grid times from 0 to T."""
    if not is_integer(steps) or steps < 1:
        raise InputError(f"steps must be a positive integer, got {steps!r}")
    if not isinstance(T, Real) or not 0 < T < math.inf:
        raise InputError(f"the final time T must be positive and finite, got {T!r}")
    return np.linspace(0.0, T, steps + 1)


def _axes(dim: int, n: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> list[np.ndarray]:
    """The grid's coordinates along each axis."""
    counts = np.asarray(n)
    if counts.shape not in ((), (dim,)) or counts.dtype.kind not in "iu" or counts.min() < 1:
        raise InputError(f"n must be a positive integer or {dim} of them, got {n!r}")
    try:
        low, high = (np.broadcast_to(np.asarray(corner, float), dim) for corner in (lower, upper))
    except (TypeError, ValueError):
        raise InputError(f"the corners need {dim} numbers, got {lower!r} and {upper!r}") from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise InputError(f"lower must lie below upper and be finite, got {lower!r} and {upper!r}")
    counts = np.broadcast_to(counts, dim)
    return [np.linspace(low[i], high[i], int(counts[i]) + 1) for i in range(dim)]


def _grid_domain(comm: MPI.Comm, axes: list[np.ndarray], names: list[str]) -> Domain:
    patch = _grid(comm, axes, range(1, len(names) + 1))
    return from_patch(comm, patch, Groups(), Groups.numbered(names))


def _notched_cube(
    comm: MPI.Comm, dim: int, n: int, removed: Callable[[np.ndarray], np.ndarray]
) -> Domain:
    if not is_integer(n) or n < 1:
        raise InputError(f"n must be a positive integer, got {n!r}")
    patch = _grid(comm, [np.arange(-n, n + 1) / n] * dim, [1] * 2 * dim, removed)
    return from_patch(comm, patch, Groups(), Groups.numbered(["outer", "reentrant"]))


def _grid(
    comm: MPI.Comm,
    axes: list[np.ndarray],
    side_tags: Sequence[int],
    removed: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Patch:
    """This rank's slab of Kuhn's triangulation of a grid.

    `side_tags` are for the low and the high side of each axis in turn. `removed` picks grid boxes
    by their indices (d, n); the facets that it lays bare get the tag 2.
    """
    dim, shape = len(axes), np.array([len(axis) - 1 for axis in axes])
    slowest_first = np.argsort(-shape, kind="stable")
    back = np.argsort(slowest_first)

    def unravel(numbers: np.ndarray, extent: np.ndarray) -> np.ndarray:
        return np.array(np.unravel_index(numbers, extent[slowest_first]))[back]

    total = int(shape.prod())
    if removed is None:
        index = unravel(np.arange(*even_share(comm, total)), shape)
    else:
        kept = np.flatnonzero(~removed(unravel(np.arange(total), shape)))
        index = unravel(kept[slice(*even_share(comm, len(kept)))], shape)
    extents = (shape + 1)[slowest_first]
    strides = (extents.prod() // np.cumprod(extents))[back]
    origins = strides @ index
    ids = np.arange(origins[0], origins[-1] + strides.sum() + 1) if len(origins) else origins
    points = np.column_stack([x[i] for x, i in zip(axes, unravel(ids, shape + 1), strict=True)])

    # A cell walks from its box's lowest to its highest corner, one axis at a time. Only the
    # facets opposite its two ends lie on the box's sides.
    walks = np.array(list(itertools.permutations(range(dim))))
    steps = np.pad(np.cumsum(strides[walks], axis=1), ((0, 0), (1, 0))).astype(np.int32)
    cells = (origins - origins[:1]).astype(np.int32)[:, None, None] + steps
    values = np.full(cells.shape, UNTAGGED, np.int32)
    for axis, high in itertools.product(range(dim), (0, 1)):
        side = np.full(len(origins), UNTAGGED, np.int32)
        if removed is not None:
            side[removed(index + (2 * high - 1) * np.eye(dim, dtype=int)[:, [axis]])] = 2
        side[index[axis] == high * (shape[axis] - 1)] = side_tags[2 * axis + high]
        for walk in np.flatnonzero(walks[:, 0 if high else -1] == axis):
            values[:, walk, 0 if high else dim] = side
    # Slabs meet within one layer of vertices at either end.
    layer = 2 * int(strides.sum()) + 1
    local = np.arange(len(ids))
    exposed = np.union1d(local[:layer], local[-layer:])
    data = {"facet_values": values.reshape(-1, dim + 1)}
    return Patch(points, ids, cells.reshape(-1, dim + 1), data, exposed)
