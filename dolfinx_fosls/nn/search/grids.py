"""A spatial index: a tree of regular grids, each refining one crowded box of its parent.

A grid has about as many boxes as it meets cells, so a level resolves a factor of a hundred or
so in cell size, and even a strongly graded mesh needs only a few levels.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dolfinx_fosls.nn.fe.simplices import blocks
from dolfinx_fosls.nn.search.halfspaces import HalfSpaces

# Enough for cells of 1e-30 and far below. Exported graphs grow with the depth.
_MAX_LEVELS = 128
_PAIRS_AT_ONCE = 2**14


@dataclass(frozen=True)
class GridTree:
    """Grids and their boxes; grid 0 is the root.

    Attributes:
        axes: For each grid its origin, boxes per unit length and last box index: (grids, 3, d).
        strides: For each grid the step in box number along each axis, then its first box.
        child: For each box the grid that refines it, or 0.
        starts, candidates: Box b may meet the cells `candidates[starts[b]:starts[b + 1]]`,
            in ascending order, and no others.
        hint: For each box the cell at or nearest to its centre, or -1 if it meets none.
        levels: The depth of the tree.
    """

    axes: np.ndarray
    strides: np.ndarray
    child: np.ndarray
    starts: np.ndarray
    candidates: np.ndarray
    hint: np.ndarray
    levels: int


def box_coordinates(
    x: np.ndarray, origin: np.ndarray, scale: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Integer box coordinates. Monotone in x despite rounding, so bounding boxes lose no point."""
    return np.minimum(np.maximum((x - origin) * scale, 0), last).astype(np.int64)


def build_tree(spaces: HalfSpaces) -> GridTree:
    """Index the cells, level by level."""
    n, d = spaces.low.shape
    origin = spaces.low.min(axis=0, keepdims=True).astype(np.float64)
    extent = spaces.high.max(axis=0, keepdims=True) - origin
    grid, cell = np.zeros(n, dtype=np.int64), np.arange(n)
    # Long thin cells that lie askew fill many boxes; past this, lists stay long instead.
    budget = 4 * 3**d * n + 2**16
    levels: list[tuple[np.ndarray, ...]] = []
    num_grids = num_boxes = 0
    precision = np.finfo(spaces.low.dtype)
    while True:
        # How far rounding can put a point outside its box. It shrinks with the grid, so that
        # tiny cells near the origin are told apart; the floor keeps the scales finite.
        slack = (4 + d) * float(precision.eps) * (abs(origin) + extent)
        slack += 2**16 * float(precision.tiny)
        shape = _resolution(spaces, grid, cell, origin, extent, 0.4 if levels else 1.5)
        axes = np.stack([origin, shape / extent, shape - 1], axis=1).astype(spaces.low.dtype)
        # The first axis runs slowest, as in the order of the cells, so that both stay in cache.
        steps = np.cumprod(shape[:, ::-1], axis=1)[:, ::-1]
        strides = np.column_stack([steps // shape, np.cumsum(steps[:, 0]) - steps[:, 0]])
        cell, counts, hint, thin = _fill(
            spaces, grid, cell, axes, strides, steps[:, 0].sum(), slack
        )
        budget -= len(cell)
        crowded = np.flatnonzero((thin > 4 * 3 ** (d - 1)) & (len(levels) + 1 < _MAX_LEVELS))
        worst_first = crowded[np.argsort(-thin[crowded], kind="stable")]
        crowded = np.sort(worst_first[np.cumsum(counts[worst_first]) * d <= budget])
        budget += counts[crowded].sum() // 2
        num_grids += len(axes)
        child = np.zeros(len(hint), dtype=np.int32)
        child[crowded] = num_grids + np.arange(len(crowded))
        parent = np.searchsorted(strides[:, d], crowded, side="right") - 1
        place = (crowded - strides[parent, d])[:, None] // strides[parent, :d] % shape[parent]
        strides[:, d] += num_boxes
        num_boxes += len(hint)
        if len(crowded) == 0:
            levels.append((axes, strides, child, counts, cell, hint))
            break
        refined = np.repeat(child > 0, counts)
        levels.append((axes, strides, child, np.where(child, 0, counts), cell[~refined], hint))
        grid, cell = np.repeat(np.arange(len(crowded)), counts[crowded]), cell[refined]
        # A child covers its box with the slack, so the parent's rounding does not reach further.
        width = 1 / axes[parent, 1].astype(np.float64)
        origin, extent = axes[parent, 0] + place * width - slack[parent], width + 2 * slack[parent]
    axes, strides, child, counts, cell, hint = map(np.concatenate, zip(*levels, strict=True))
    return GridTree(axes, strides, child, np.r_[0, np.cumsum(counts)], cell, hint, len(levels))


def _of_grids(rows: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """rows[grid], without the copy on the root level, which has all the cells."""
    if len(rows) == 1:
        return np.broadcast_to(rows, (len(grid), *rows.shape[1:]))
    return rows.take(grid, axis=0)


def _resolution(
    spaces: HalfSpaces,
    grid: np.ndarray,
    cell: np.ndarray,
    origin: np.ndarray,
    extent: np.ndarray,
    boxes_per_cell: float,
) -> np.ndarray:
    """Boxes along each axis of each grid, shaped like the average cell in it."""
    d = origin.shape[1]
    start, size = _of_grids(origin, grid), _of_grids(extent, grid)
    widths = np.empty((d, len(cell)))
    for block in blocks(len(cell)):
        high = np.minimum(spaces.high.take(cell[block], axis=0) - start[block], size[block])
        low = np.maximum(spaces.low.take(cell[block], axis=0) - start[block], 0)
        widths[:, block] = np.maximum((high - low) / size[block], 1e-9).T
    counts = np.bincount(grid)
    wanted = counts[:, None] / np.column_stack([np.bincount(grid, width) for width in widths])
    for _ in range(d):  # An axis that stops at one box leaves the rest to the others.
        wanted *= (boxes_per_cell * counts / wanted.prod(axis=1))[:, None] ** (1 / d)
        wanted = np.maximum(wanted, 1)
    while True:
        shape = np.rint(wanted)
        along = _of_grids(shape, grid).T
        met = reduce(
            np.multiply, (np.minimum(1 + w * n, n) for w, n in zip(widths, along, strict=True))
        )
        too_fine = np.bincount(grid, met) > 2 * 3**d * counts
        if not too_fine.any():
            return shape.astype(np.int64)
        wanted[too_fine] = np.maximum(0.7 * wanted[too_fine], 1)


def _fill(
    spaces: HalfSpaces,
    grid: np.ndarray,
    cell: np.ndarray,
    axes: np.ndarray,
    strides: np.ndarray,
    num_boxes: int,
    slack: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The boxes' lists of cells; and for each box their number, its hint, and its thinner cells."""
    d = axes.shape[2]
    own, slack = _of_grids(axes, grid), _of_grids(slack, grid)
    first, spans = np.empty((2, len(cell), d), dtype=np.int32)
    for block in blocks(len(cell)):
        frame = own[block].swapaxes(0, 1)
        first[block] = box_coordinates(spaces.low.take(cell[block], axis=0), *frame)
        last = box_coordinates(spaces.high.take(cell[block], axis=0), *frame)
        spans[block] = last - first[block] + 1
    counts = reduce(np.multiply, spans.T)
    ends = np.cumsum(counts)
    cuts = np.unique(np.searchsorted(ends, np.arange(0, ends[-1], _PAIRS_AT_ONCE), side="right"))
    best = np.full(num_boxes, -1)
    thin = np.zeros(num_boxes, dtype=np.int64)
    keys, filled = np.empty(ends[-1], dtype=np.int64), 0
    for block in map(slice, cuts, [*cuts[1:], len(cell)]):
        planes = spaces.planes.take(cell[block], axis=0).astype(np.float64)
        width = 1 / own[block, 1].astype(np.float64)
        centre = own[block, 0] + (first[block] + 0.5) * width
        normals = abs(planes[..., :d])
        radius = np.einsum("cij,cj->ci", normals, width / 2 + slack[block])
        # Distances of box centres from the planes, in units of the box's radius that way.
        planes[..., d] += np.einsum("cij,cj->ci", planes[..., :d], centre)
        planes[..., :d] *= width[:, None]
        planes = (planes / radius[..., None]).transpose(2, 1, 0)
        step, repeats = strides.take(grid[block], axis=0), counts[block]
        item = np.repeat(np.arange(len(repeats)), repeats)
        rest = np.arange(len(item)) - (np.cumsum(repeats) - repeats)[item]
        box = (np.einsum("cj,cj->c", first[block], step[:, :d]) + step[:, d])[item]
        distance = planes[d].take(item, axis=1)
        for axis in range(d):
            rest, offset = np.divmod(rest, spans[block, axis][item]) if axis < d - 1 else (0, rest)
            box += offset * step[:, axis][item]
            distance += planes[axis].take(item, axis=1) * offset.astype(np.float64)
        depth = distance.min(axis=0)
        kept = np.flatnonzero(depth >= -1.001)
        box, item = box[kept], item[kept]
        members = cell[block][item]
        score = ((np.minimum(depth[kept], 1) + 2) * 2**20).astype(np.int64)
        np.maximum.at(best, box, score << 32 | members)
        resolved = radius - 2 * np.einsum("cij,cj->ci", normals, slack[block])
        is_thin = (spaces.heights.take(cell[block], axis=0) < 2 * resolved).any(axis=1)
        np.add.at(thin, box[is_thin[item]], 1)
        keys[filled : filled + len(box)] = box << 32 | members
        filled += len(box)
    keys = keys[:filled]
    keys.sort()
    lengths = np.diff(np.searchsorted(keys, np.arange(num_boxes + 1) << 32))
    # The cast keeps the low 32 bits, and the -1 of empty boxes.
    return keys.astype(np.int32), lengths, best.astype(np.int32), thin
