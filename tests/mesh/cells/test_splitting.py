"""Cells of any shape become simplices that fill the same body and fit together.

A face that its two cells cut differently would count as boundary, and an inverted simplex would
add to the volume. So the measures of the body and its boundary show both faults.
"""

from mpi4py import MPI

import numpy as np
import pytest
from mesh_checks import all_corners, facet_measure, measure, volumes
from pytest import approx
from shaped_meshes import CUBE, boxes, build, grid, prisms, pyramids, shaken, shuffled

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.cells import shapes
from dolfinx_fosls.mesh.cells.shapes import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, polygon
from dolfinx_fosls.mesh.reading.cleaning import clean
from dolfinx_fosls.mesh.reading.raw import Block, RawMesh


def sound(points, blocks, **options):
    domain, remarks = build(points, blocks, **options)
    assert remarks == []
    return domain


def fills_the_unit_box(domain):
    return (measure(domain), facet_measure(domain)) == approx((1, 2 * domain.dim))


def corner_volumes(points, hexahedra):
    """The least Jacobian at the corners of each hexahedron."""
    legs = ["0134", "1205", "2316", "3027", "4750", "5461", "6572", "7643"]
    corners = points[hexahedra[:, [list(map(int, leg)) for leg in legs]]]
    return np.linalg.det(corners[:, :, 1:] - corners[:, :, :1]).min(axis=1)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_mixed_solids_in_any_numbering(seed):
    rng = np.random.default_rng(seed)
    points, cells = grid(4, 4, 3)
    kind = rng.integers(3, size=16).repeat(3)  # one for each column
    points, fans = pyramids(shaken(points, 0.04, rng), cells[kind == 2], 3)
    mirrored = cells[kind == 0][:, [4, 5, 6, 7, 0, 1, 2, 3]]
    blocks = [boxes(mirrored, 1), prisms(cells[kind == 1], 2), fans]
    domain = sound(*shuffled(points, blocks, rng))
    counts = np.bincount(kind) * [1, 2, 6]
    assert fills_the_unit_box(domain)
    assert domain.split_cells == dict(zip(["hexahedra", "prisms", "pyramids"], counts, strict=True))
    assert [domain.comm.allreduce(len(domain.cells(n))) for n in (1, 2, 3)] == list(
        counts * [6, 3, 2]
    )


@pytest.mark.parametrize("seed", range(3))
def test_hexahedra_that_are_barely_valid(seed):
    rng = np.random.default_rng(seed)
    points, cells = grid(6, 6, 6)
    for _ in range(20):
        moved = shaken(points, 0.04, rng)
        while (inverted := corner_volumes(moved, cells) < 0.02 / 6**3).any():
            moved[cells[inverted]] = points[cells[inverted]]
        points = moved
    domain = sound(*shuffled(points, [boxes(cells)], rng))
    assert fills_the_unit_box(domain)
    assert 6 * len(cells) < domain.num_cells < 7 * len(cells)


@pytest.mark.parametrize("layers", [0, 2])
def test_quadrilaterals_that_are_not_convex_and_their_extrusions(layers):
    points, cells = grid(6, 6, layers) if layers else grid(6, 6)
    points[(np.rint(6 * points[:, :2]) % 2 == 1).all(axis=1), :2] += 0.7 / 6
    for seed in range(3):
        assert fills_the_unit_box(
            sound(*shuffled(points, [boxes(cells)], np.random.default_rng(seed)))
        )


@pytest.mark.parametrize(
    "corners",
    [[(0, 0), (1, -1e-3), (2, 0), (1, 1)], [(0, 0), (1, 0), (2, 0.3), (1, 0.3)]],
    ids=["nearly a triangle", "sheared"],
)
def test_a_needlessly_obtuse_diagonal_is_avoided(corners):
    cells = all_corners(sound(corners, [boxes(np.array([[0, 1, 2, 3]]))]))
    assert (cells == corners[1]).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("make", [boxes, prisms])
def test_a_curved_shell_far_thinner_than_its_faces_are_warped(make):
    points, cells = grid(8, 8, 2)
    rays = np.column_stack([2 * points[:, :2] - 1, np.ones(len(points))])
    points = rays / np.linalg.norm(rays, axis=1, keepdims=True) * (1 + 1e-5 * points[:, 2:])
    domain = sound(*shuffled(points, [make(cells)], np.random.default_rng(0)))
    assert measure(domain) == approx(4 * np.pi / 6 * 1e-5, rel=0.03)


@pytest.mark.parametrize(
    ("nodes", "volume"),
    [
        ("01224566", 1 / 2),
        ("01234477", 1 / 2),
        ("01234444", 1 / 3),
        ("01224444", 1 / 6),
        ("01244444", 1 / 6),
    ],
)
def test_collapsed_hexahedra(nodes, volume):
    for seed in range(8):
        block = boxes(np.array([list(map(int, nodes))]))
        domain = sound(*shuffled(CUBE, [block], np.random.default_rng(seed)))
        assert measure(domain) == approx(volume)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_polar_grid_with_its_seam_and_axis_merged(dim):
    points, cells = grid(*(2, 6, 2)[:dim])
    radius, angle = points[:, 0].copy(), 2 * np.pi * points[:, 1]
    points[:, 0], points[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    with pytest.raises(fosls.MeshError, match=r"degenerate.*merge=True"):
        build(points, [boxes(cells)])
    domain = sound(points, [boxes(cells)], merge=True)
    area = 1.5 * 3**0.5
    assert (measure(domain), facet_measure(domain)) == approx((area, 6 + 2 * area * (dim - 2)))


def test_a_cell_collapsed_to_nothing_is_left_out():
    domain, remarks = build(CUBE[:4], [boxes(np.array([[0, 1, 2, 3], [1, 2, 2, 1]]))])
    assert fills_the_unit_box(domain)
    assert remarks == ["1 of its cells have too few different nodes and were left out"]


@pytest.mark.parametrize("seed", range(4))
def test_a_hexahedron_takes_the_diagonal_of_the_tetrahedra_beside_it(seed):
    points, cells = grid(2, 1, 1)
    ring = [1, 2, 3, 7, 4, 5, 1]
    tetrahedra = cells[1][[[0, 6, *ring[i : i + 2]] for i in range(6)]]
    blocks = [boxes(cells[:1]), Block.of(TETRAHEDRON, tetrahedra)]
    assert fills_the_unit_box(sound(*shuffled(points, blocks, np.random.default_rng(seed))))


@pytest.mark.parametrize("order", [1, -1])
def test_polygons(order):
    points = [(0, 0), (1, 0), (2, 0), (2, 2), (1, 2), (1, 1), (0, 1), (0, 2)]
    ell = Block.of(polygon(8), np.array([[0, 1, 2, 3, 3, 4, 5, 6][::order]]), 1)
    domain = sound(np.divide(points, 2), [ell, boxes(np.array([[6, 5, 4, 7]]), 2)])
    assert fills_the_unit_box(domain)
    assert measure(domain, domain.cells(1)) == approx(0.75)


@pytest.mark.parametrize(
    ("shape", "nodes", "cause"),
    [
        (QUADRILATERAL, [0, 1, 3, 2], "folded"),
        (HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6], "folded"),
        (polygon(5), [0, 1, 3, 2, 2], "crosses itself"),
    ],
)
def test_cells_that_cross_themselves_are_refused(shape, nodes, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        build(CUBE, [Block.of(shape, np.array([nodes]))])


@pytest.mark.parallel
def test_groups_carry_over():
    points, cells = grid(2, 2, 2)
    x, y, z = points.T
    left, faces = cells[:4], cells[:, HEXAHEDRON.sides].reshape(-1, 4)
    blocks = [
        boxes(cells, 1),
        boxes(left, 2),  # listed again, for a second group
        boxes(faces[(x[faces] == 0.5).all(axis=1)], 5),
        Block(1, cells[:1, :2], 6),
        Block(0, cells[:1, 6:7], 7),
    ]
    node_sets = {
        "two sides": np.flatnonzero((x == 0) | (y == 0)),
        "tip": np.flatnonzero(x + y + z == 3),
    }
    names = {(3, 2): "left", (2, 5): "wall", (1, 6): "wire", (0, 7): "centre"}
    domain = sound(points, blocks, names=names, node_sets=node_sets)
    assert fills_the_unit_box(domain)
    assert measure(domain, domain.cells("left")) == approx(0.5)
    assert [facet_measure(domain, name) for name in ("wall", "two sides")] == approx([1, 2])
    assert measure(domain, domain.entities("wire")[1], 1) == approx(0.5)
    assert set(domain.point_names) == {"centre", "tip"}
    serial = sound(points, blocks, comm=MPI.COMM_SELF)
    assert volumes(all_corners(domain)) == approx(1 / 48)
    assert np.array_equal(all_corners(domain), all_corners(serial))


@pytest.mark.parametrize("name", ["quadrilateral", "prism", "pyramid", "hexahedron"])
@pytest.mark.parametrize("complete", [False, True])
def test_second_order_cells_give_the_middles_of_all_outer_edges(name, complete):
    shape = shapes.SHAPES[name]
    used = {"prism": [0, 1, 3, 4, 5, 7]}.get(name, range(shape.corners))
    corners = CUBE[used, : shape.dim].astype(float)
    squares = [side for side in shape.sides if len(side) == 4]
    further = [*squares[::-1], *[range(shape.corners)] * (name[0] in "qh")] if complete else []
    nodes = [*corners, *(corners[list(part)].mean(axis=0) for part in [*shape.edges, *further])]

    def bend(x):  # Only an element with nodes on its faces holds the second term.
        return (
            x + 0.1 * np.roll(x, 1, axis=-1) ** 2 + 0.1 * complete * (x[..., :1] * x[..., 1:2]) ** 2
        )

    nodes = np.array(nodes)
    raw = RawMesh(bend(nodes), [Block.of(shape, np.arange(len(nodes))[None])])
    mesh = clean(raw, curved=True)
    assert raw.warnings == []
    assert len(mesh.curved_edges) == len(shape.edges) + len(squares)
    assert mesh.curved_midpoints == approx(bend(nodes[mesh.curved_edges].mean(axis=1)))
    assert clean(raw).curved_edges is None
    assert "straightened" in raw.warnings[0]
