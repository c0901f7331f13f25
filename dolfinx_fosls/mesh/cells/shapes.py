"""The shapes of elements, with their corners and edges in the order of VTK.

A polygon's corners go round it. Corner 4 of a hexahedron lies over corner 0 of its base
(0, 1, 2, 3), and corner 3 of a prism over corner 0 of (0, 1, 2). A pyramid's apex comes last.
Mirror images are as good.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """A kind of element.

    Attributes:
        plural: Its name in messages.
        dim: Its dimension.
        corners: How many it has.
        edges: Pairs of corners, in the order of a second-order element's further nodes.
        sides: The corners of each facet, going round it.
        quadratic: The numbers of nodes that a second-order element of this shape may have.
    """

    plural: str
    dim: int
    corners: int
    edges: tuple[tuple[int, ...], ...]
    sides: tuple[tuple[int, ...], ...]
    quadratic: tuple[int, ...]

    @property
    def is_simplex(self) -> bool:
        """Whether it needs no splitting."""
        return self.corners == self.dim + 1


def _shape(plural: str, dim: int, edges: str, sides: str, *quadratic: int) -> Shape:
    pairs, facets = (tuple(tuple(map(int, w)) for w in text.split()) for text in (edges, sides))
    return Shape(plural, dim, 1 + int(max(edges, default=0)), pairs, facets, quadratic)


def polygon(corners: int) -> Shape:
    """The straight polygon with five or more corners."""
    edges = tuple((corner, (corner + 1) % corners) for corner in range(corners))
    return Shape("polygons", 2, corners, edges, edges, ())


POINT = _shape("points", 0, "", "")
LINE = _shape("lines", 1, "01", "0 1", 3)
TRIANGLE = _shape("triangles", 2, "01 12 20", "01 12 20", 6, 7)
QUADRILATERAL = _shape("quadrilaterals", 2, "01 12 23 30", "01 12 23 30", 8, 9)
TETRAHEDRON = _shape("tetrahedra", 3, "01 12 20 03 13 23", "021 013 123 203", 10, 11, 14, 15)
PYRAMID = _shape("pyramids", 3, "01 12 23 30 04 14 24 34", "0321 014 124 234 304", 13, 14, 19)
PRISM = _shape("prisms", 3, "01 12 20 34 45 53 03 14 25", "021 345 0143 1254 2035", 15, 18, 21)
HEXAHEDRON = _shape(
    "hexahedra", 3, "01 12 23 30 45 56 67 74 04 15 26 37", "0321 4567 0154 1265 2376 3047", 20, 27
)

SIMPLICES = (POINT, LINE, TRIANGLE, TETRAHEDRON)
SHAPES = {
    "point": POINT,
    "line": LINE,
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "pyramid": PYRAMID,
    "prism": PRISM,
    "hexahedron": HEXAHEDRON,
}
