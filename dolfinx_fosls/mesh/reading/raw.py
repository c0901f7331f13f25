"""What every format's parser returns: a file's elements and groups, not yet checked."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.cells.shapes import POINT, SIMPLICES, Shape

type Ints = NDArray[np.int64]
type Floats = NDArray[np.float64]

NO_GROUP = np.iinfo(np.int64).min


@dataclass
class Block:
    """Elements of one shape. One that is in several groups is listed once for each.

    Attributes:
        dim: Their dimension, from 0 for points.
        nodes: Rows of `RawMesh.points`. The corners come first, in the order that `shapes`
            describes, and may repeat. With one of the counts in `Shape.quadratic`, one node for
            each of `Shape.edges` follows, and then those of faces and the centre in any order.
            With any other count, only the corners are used.
        tags: The number of each element's group, or of all.
        shape: Their shape; by default the simplex of that dimension.
    """

    dim: int
    nodes: Ints
    tags: Ints | int = NO_GROUP
    shape: Shape = POINT

    def __post_init__(self) -> None:
        if self.shape == POINT:
            self.shape = SIMPLICES[self.dim]

    @classmethod
    def of(cls, shape: Shape, nodes: Ints, tags: Ints | int = NO_GROUP) -> "Block":
        """Elements of any shape."""
        return cls(shape.dim, nodes, tags, shape)


@dataclass
class RawMesh:
    """The contents of a mesh file."""

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by (dimension, tag)
    # Named sets of rows of `points`; each stands for the boundary facets that it spans.
    node_sets: dict[str, Ints] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    node_set_numbers: dict[str, int] = field(default_factory=dict)  # kept where they are free


class Numbering:
    """Maps a file's labels, which may have gaps and any order, to row numbers."""

    def __init__(self, labels: Ints, what: str) -> None:
        self._what = what
        self._rows = np.argsort(labels)
        self._sorted = labels[self._rows]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if repeated.size:
            raise MeshError(f"{what} {repeated[0]} is defined twice")

    def __call__(self, labels: Ints) -> Ints:
        count = len(self._sorted)
        if count and self._sorted[-1] - self._sorted[0] == count - 1:
            places = labels - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, labels)
        known = (places >= 0) & (places < count)
        known[known] = self._sorted[places[known]] == labels[known]
        if not known.all():
            raise MeshError(f"{self._what} {labels[~known][0]} is used but not defined")
        return self._rows[places]


def zero_is_no_group(tags: Ints) -> Ints:
    """Tags of a format in which 0 stands for "none"."""
    return np.where(tags == 0, NO_GROUP, tags)
