"""Where a mesh is cut open: at duplicate nodes, and at hanging nodes."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dolfinx_fosls.mesh.cells.contacts import Boundary
from dolfinx_fosls.mesh.cells.simplices import components, find_rows, keys_of, marks, places

_MOSTLY = 0.9  # The search for contacts may miss a few facets of very unequal banks.


def describe_cuts(points: np.ndarray, rows: np.ndarray, groups: Sequence[np.ndarray]) -> list[str]:
    """Warnings about cells that touch without being joined.

    A slit is a cut that has duplicate nodes and ends inside the body. Its banks need not match.
    It is taken as meant if they have facet groups of their own.

    Args:
        points: The coordinates.
        rows: The boundary facets, from `lone_sides`.
        groups: The corners of the facets in each group.
    """
    boundary = Boundary(points, rows)
    facets, count = boundary.facets, len(points)
    first = boundary.originals()
    doubled = np.bincount(first, minlength=count)[first] > 1
    pairs, remarks = boundary.contacts(), []
    if pairs.size:
        ends = first[facets[pairs]]
        starts = np.broadcast_to(ends[:1, :, :1], ends.shape)
        cut_of = components(starts.ravel(), ends.ravel(), count)[1][first]
        cuts = cut_of[facets[:, 0]]
        is_slit = marks(count, cut_of[doubled]) & marks(count, cuts[_at_tips(facets, pairs)])
        touching = marks(len(facets), pairs)
        unnamed = touching & ~_in_own_group(facets, touching, groups)
        doubled &= ~(is_slit & ~marks(count, cuts[unnamed]))[cut_of]
        matching = (np.sort(ends[0], axis=1) == np.sort(ends[1], axis=1)).all(axis=1)
        if (wrong := ~matching & ~is_slit[cuts[pairs[0]]]).any():
            remarks.append(_describe_mismatch(boundary, first, pairs[:, wrong]))
    if doubled.any():
        remarks.append(
            f"the mesh has unmerged duplicate nodes ({doubled.sum()} coincide with another, as at "
            f"{places(points[np.unique(first[doubled])])}), so it is cut open there; join them "
            "with merge=True (--merge), or pass merge=False (--no-merge) if a slit is meant"
        )
    return remarks


def _at_tips(facets: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The facets at which the boundary turns back on itself."""
    dim = facets.shape[1]
    ridges = keys_of(facets[:, list(combinations(range(dim), dim - 1))].reshape(-1, dim - 1))
    _, which, counts = np.unique(ridges, return_inverse=True, return_counts=True)
    upper, lower = which.reshape(-1, dim)[pairs]
    common = (upper[:, :, None] == lower[:, None]).any(axis=2)
    return pairs[0][(common & (counts[upper] == 2)).any(axis=1)]


def _in_own_group(
    facets: np.ndarray, touching: np.ndarray, groups: Sequence[np.ndarray]
) -> np.ndarray:
    """Which facets are in a group that lies on cuts alone."""
    sizes = np.array([len(group) for group in groups], int)
    found = find_rows(np.concatenate([facets[:0], *groups]), facets)
    group = np.arange(len(groups)).repeat(sizes)
    on_cut = (found >= 0) & touching[found]
    is_own = np.bincount(group, on_cut, len(groups)) >= _MOSTLY * sizes
    return marks(len(facets), found[on_cut & is_own[group]])


def _describe_mismatch(boundary: Boundary, first: np.ndarray, pairs: np.ndarray) -> str:
    upper, lower = pairs.ravel(), pairs[::-1].ravel()
    facets, points = boundary.facets, boundary.points
    nodes, under = first[facets[upper]].ravel(), lower.repeat(facets.shape[1])
    strange = (nodes[:, None] != first[facets[under]]).all(axis=1)
    nodes, under = nodes[strange], under[strange]
    hanging = np.unique(nodes[boundary.coordinates(points[nodes], under).min(axis=1) > -1e-3])
    if len(hanging):
        what = f"hanging nodes ({len(hanging)} found, as at {places(points[hanging])})"
    else:
        centres = boundary.centres[np.unique(upper)]
        what = f"facets that touch but do not match, as at hanging nodes (near {places(centres)})"
    return (
        f"the mesh has {what}; its cells are not joined there, so that this acts as a slit with "
        "boundary conditions; mesh it conformingly, or pass merge=False (--no-merge) if a slit "
        "is meant"
    )
