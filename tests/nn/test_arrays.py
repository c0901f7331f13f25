"""Networks from plain arrays in any dimension, and the cell search on awkward meshes."""

from itertools import permutations
from math import factorial

import network_cases as cases
import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay

import dolfinx_fosls as fosls
from dolfinx_fosls import nn


def kuhn(dim, n=1):
    """The unit cube in n^d cubes of d! simplices, with jittered vertices."""
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    steps = (n + 1) ** np.arange(dim)[::-1]
    paths = np.cumsum([[0, *steps[list(order)]] for order in permutations(range(dim))], axis=1)
    cells = (np.flatnonzero((grid < n).all(axis=1))[:, None, None] + paths).reshape(-1, dim + 1)
    jitter = np.random.default_rng(dim).uniform(-0.04, 0.04, grid.shape)
    return cases.shuffled((grid + jitter) / n, cells)


def barycentric(corners, points):
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    rest = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def probes(vertices, cells):
    inner, owners = cases.inner_points(vertices[cells])
    skeleton, around, labels = cases.skeleton_points(vertices[cells])
    labels = np.r_[labels.max() + 1 + np.arange(len(inner)), labels]
    return np.vstack([inner, skeleton]), np.r_[owners, around], labels


def check(network, points, exact, labels, tolerance=1e-12, count=200):
    found, allowed = cases.values(network, points), tolerance * abs(exact).max()
    assert cases.distance_to_an_adjacent_value(found, exact, labels) <= allowed
    some = np.random.default_rng(0).permutation(len(points))[:count]
    assert abs(cases.multiply_out(network.layers, points[some]) - found[some]).max() <= allowed


@pytest.mark.parametrize(("dim", "n"), [(1, 5), (2, 3), (3, 2), (4, 2), (5, 1)])
def test_lowest_order_spaces_in_any_dimension(dim, n):
    vertices, cells = kuhn(dim, n)
    points, owners, labels = probes(vertices, cells)
    corners, rng = vertices[cells[owners]], np.random.default_rng(0)

    nodal = rng.standard_normal((len(vertices), 2))
    exact = np.einsum("ni,nic->nc", barycentric(corners, points), nodal[cells[owners]])
    network = nn.from_arrays(vertices, cells, nodal)
    check(network, points, exact, labels)
    assert np.array_equal(network.coefficients.detach(), nodal.T.ravel())

    constants = rng.standard_normal(len(cells))
    check(nn.from_arrays(vertices, cells, constants, "P0"), points, constants[owners, None], labels)

    facets = np.sort([np.delete(cells, i, axis=1) for i in range(dim + 1)]).transpose(1, 0, 2)
    _, first, number = np.unique(facets.reshape(-1, dim), True, True, axis=0)
    sides = np.where(first[number] == np.arange(len(number)), 1, -1)
    fluxes = (sides * rng.standard_normal(len(first))[number]).reshape(cells.shape)
    scale = factorial(dim - 1) / cases.volumes(vertices, cells)[owners, None]
    exact = scale * np.einsum("ni,nij->nj", fluxes[owners], points[:, None] - corners)
    network = nn.from_arrays(vertices, cells, fluxes, "RT0")
    check(network, points, exact, labels)
    assert network.depth == 5


@pytest.mark.parametrize(("dim", "n"), [(1, 5), (2, 3), (3, 2), (4, 1), (5, 1)])
def test_bases_in_any_dimension(dim, n):
    vertices, cells = kuhn(dim, n)
    points, owners = cases.inner_points(vertices[cells])
    corners, each = vertices[cells[owners]], np.arange(len(points))
    exact = {"P1": np.zeros((len(points), len(vertices))), "P0": np.eye(len(cells))[owners]}
    exact["P1"][each[:, None], cells[owners]] = barycentric(corners, points)

    # The field (x - opposite vertex) / (d * volume) has flux 1 out of its facet.
    facets = np.array(nn.from_arrays(vertices, cells, space="RT0").metadata["facets"])
    number = {frozenset(facet): i for i, facet in enumerate(facets.tolist())}
    assert len(number) == len(facets)
    fields = np.zeros((len(points), len(facets), dim))
    for i in range(dim + 1):
        facet = [number[frozenset(row)] for row in np.delete(cells[owners], i, axis=1).tolist()]
        frame = vertices[facets[facet]] - vertices[facets[facet, :1]]
        frame[:, 0] = vertices[facets[facet, 0]] - corners[:, i]  # It points outward.
        signed_volume = np.linalg.det(frame)[:, None] / factorial(dim)
        fields[each, facet] = (points - corners[:, i]) / (dim * signed_volume)
    exact["RT0"] = fields.reshape(len(points), -1)

    for space, values in exact.items():
        for loose in (False, True):
            basis = nn.from_arrays(vertices, cells, space=space, almost_everywhere=loose)
            assert isinstance(basis, nn.BasisNetwork)
            check(basis, points, values, each)
    check(nn.from_arrays(vertices, cells, activations="relu"), points, exact["P1"], each, 1e-10)


def polar(angles, radii):
    """A fan of triangles around the origin."""
    rim = np.column_stack([np.cos(angles), np.sin(angles)]) * np.asarray(radii)[..., None]
    cells = np.arange(1, len(angles))[:, None] * [0, 1, 1] + [0, 0, 1]
    return np.vstack([[0, 0], rim]), cells


def extruded(vertices, cells):
    cells, n = np.sort(cells), len(vertices)
    layers = [np.column_stack([vertices, np.full(n, z)]) for z in (0.0, 0.7)]
    return np.vstack(layers), np.vstack(
        [np.hstack([cells[:, : i + 1], cells[:, i:] + n]) for i in range(3)]
    )


def notch(gap):
    """A disc less a sector, with sides of unequal length and cells."""
    vertices, cells = polar(np.linspace(gap, 2 * np.pi, 8), [0.3, 1, 0.4, 1, 0.5, 1, 0.6, 1])
    return np.vstack([vertices, vertices[1] * 4]), np.vstack([cells, [1, 2, 9]])


def comb(gap):
    """Two teeth that nearly touch, with vertices that face edges."""
    vertices = [[0, 0], [1, 0], [1 - gap, 0.5], [1 - gap, 2], [0, 2], [2, 0], [1, 1.2], [2, 2]]
    cells = [[0, 1, 2], [0, 2, 4], [2, 3, 4], [1, 5, 6], [5, 6, 7]]
    return np.array(vertices, dtype=float), np.array(cells)


def delaunay(dim, count, seed):
    vertices = np.random.default_rng(seed).random((count, dim))
    cells = Delaunay(vertices).simplices
    return vertices, cells[cases.volumes(vertices, cells) > 0.02 / count]


RELU_MESHES = {
    "interval with a gap": lambda: (
        np.array([[0], [1], [1.01], [3.0]]),
        np.array([[0, 1], [2, 3]]),
    ),
    "non-convex patch": lambda: polar(np.arange(12) / 2, np.tile([1, 0.05], 6)),
    "notch": lambda: notch(1e-3),
    "notch 3D": lambda: extruded(*notch(1e-2)),
    "comb": lambda: comb(1e-3),
    "comb 3D": lambda: extruded(*comb(1e-2)),
    "graded": lambda: cases.graded(2),
    "4D": lambda: kuhn(4),
    **{f"random 2D {s}": lambda s=s: delaunay(2, 40, s) for s in range(3)},
    **{f"random 3D {s}": lambda s=s: delaunay(3, 25, s) for s in range(3)},
    "holes 3D": lambda: cases.unstructured(3, 2),
}


@pytest.mark.parametrize("name", RELU_MESHES)
def test_relu_only_hats_on_any_mesh(name):
    vertices, cells = RELU_MESHES[name]()
    dim = vertices.shape[1]
    network = nn.from_arrays(vertices, cells, np.eye(len(vertices)), activations="relu")
    layers = network.layers
    assert {name for layer in layers[:-1] for name in layer.activations} == {"relu"}
    patch = np.bincount(cells.ravel()).max()
    assert network.depth == len(layers) <= 8 + np.log2(patch) + np.log2(dim + 1)
    assert network.size <= 4 * (dim + 1) ** 2 * cells.size

    # Skewed weights crowd the points towards facets, where a tent would stick out first.
    owners = np.arange(len(cells)).repeat(max(8, 1500 // len(cells)))
    weights = np.random.default_rng(0).dirichlet(np.full(dim + 1, 0.25), len(owners))
    points = np.vstack([np.einsum("ni,nij->nj", weights, vertices[cells[owners]]), vertices])
    hats = np.zeros((len(owners), len(vertices)))
    np.put_along_axis(hats, cells[owners], weights, axis=1)
    hats = np.vstack([hats, np.diag(np.isin(np.arange(len(vertices)), cells))])
    assert abs(cases.multiply_out(layers, points) - hats).max() < 1e-11
    assert abs(cases.values(network, points) - hats).max() < 1e-11


@pytest.mark.parametrize("matching", [True, False])
def test_a_slit_has_a_network_but_none_of_relu_only(matching):
    vertices, cells = notch(0.0)
    vertices[8] = vertices[1] if matching else [1, 0]
    # Both sides of the slit are cut up, so that some cells touch without a common vertex.
    vertices = np.vstack([vertices, [[1.5, -1], [1.5, 0]]])
    cells = np.vstack([cells, [[7, 8, 10], [8, 10, 11]]])
    ones = np.ones(len(vertices))
    along = np.column_stack([np.linspace(0, 1.5, 61), np.zeros(61)])
    assert abs(nn.from_arrays(vertices, cells, ones).realize(along) - 1).max() < 1e-13
    with pytest.raises(fosls.UnsupportedError, match="slit"):
        nn.from_arrays(vertices, cells, ones, activations="relu")


def askew(vertices, cells):
    return vertices * [1, 1e-4] @ np.array([[0.8, 0.6], [-0.6, 0.8]]), cells


def islands():
    vertices, cells = kuhn(2, 8)
    return np.vstack([vertices, vertices + 1e7]), np.vstack([cells, cells + len(vertices)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: polar(np.linspace(0, 6, 300), 1),
        lambda: askew(*kuhn(2, 30)),
        islands,
        lambda: cases.graded(2, 1e-30),
        lambda: cases.graded(3, 1e-11, centre=0.3),
        lambda: delaunay(3, 300, 0),
        lambda: (np.eye(4)[:, 1:], np.arange(4)[None]),
    ],
    ids=["fan", "thin and askew", "islands", "graded", "graded 3D", "random", "one cell"],
)
@pytest.mark.usefixtures("either_path")
def test_the_search_finds_the_cell_that_the_layers_select(make):
    vertices, cells = make()
    network = nn.from_arrays(vertices, cells, np.arange(1.0, len(cells) + 1), "P0")
    points, owners, labels = probes(vertices, cells)
    check(network, points, owners[:, None] + 1.0, labels, tolerance=0)
    around = np.random.default_rng(0).uniform(-1, 2, (200, vertices.shape[1]))
    points = np.vstack([points[:: len(points) // 300 + 1], around])
    assert torch.equal(network(points), network.realize(points))
    assert torch.equal(network.contains(points), network.realize(points)[:, 0] > 0)
    assert sum(buffer.nbytes for buffer in network.buffers()) < 2000 * len(cells) + 10**6


def test_bad_arrays_are_refused():
    vertices, cells = kuhn(2)
    ones = np.ones(4)
    for word, arguments in [
        ("manifolds", (np.eye(3), [[0, 1, 2]], ones[:3])),
        ("integers", (vertices, cells + 1, ones)),
        ("integers", (vertices, cells * 1.0, ones)),
        ("no cells", (vertices, cells[:0], ones)),
        ("twice", (vertices, cells[[0, 0]], ones)),
        ("no volume", ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], ones[:3])),
        ("finite", (vertices * np.nan, cells, ones)),
        ("complex", (vertices, cells, ones * 1j)),
        ("shape", (vertices, cells, ones[:3])),
        ("P2", (vertices, cells, ones, "P2")),
        ("add up to 0", (vertices, cells, np.ones((2, 3)), "RT0")),
    ]:
        with pytest.raises(fosls.InputError, match=word):
            nn.from_arrays(*arguments)
