"""Meshes, functions, runs and reference values for the tests of networks."""

from itertools import combinations
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import scipy.sparse as sp
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.polynomial import Polynomial
from scipy.spatial import Delaunay

import dolfinx_fosls as fosls
from dolfinx_fosls import nn
from dolfinx_fosls.nn.fe.prisms import PrismSpace, time_space

CELL = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def shuffled(vertices, cells, seed=0):
    """The same mesh with random numbering and mixed orientation."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(vertices))
    return vertices[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)


def volumes(vertices, cells):
    """d! times the cells' volumes."""
    return abs(np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]))


def unstructured(dim, n=3, seed=0):
    """A Delaunay mesh of jittered points without its slivers, so with dents and holes."""
    rng = np.random.default_rng(seed)
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    vertices = (grid + rng.uniform(-0.3, 0.3, grid.shape)) / n
    cells = Delaunay(vertices).simplices
    cells = cells[volumes(vertices, cells) > 0.25 / n**dim]
    used, cells = np.unique(cells, return_inverse=True)
    return shuffled(vertices[used], cells, seed)


def graded(dim, smallest=1e-9, centre=0.0):
    """Nested cubic shells that halve in size towards `centre`."""
    corners = np.indices((2,) * dim).reshape(dim, -1).T * 2.0 - 1
    sizes = 0.5 ** np.arange(int(-np.log2(smallest)) + 2)
    points = np.vstack([np.zeros(dim), corners])
    cone = Delaunay(points + np.random.default_rng(0).uniform(-1e-3, 1e-3, points.shape)).simplices
    facets = np.sort(cone[(cone == 0).any(axis=1)])[:, 1:] - 1
    count = len(corners)
    shell = np.vstack([np.hstack([facets[:, : i + 1], facets[:, i:] + count]) for i in range(dim)])
    last = (len(sizes) - 1) * count
    core = np.column_stack([facets + last, np.full(len(facets), last + count)])
    cells = np.vstack([*(shell + level * count for level in range(len(sizes) - 1)), core])
    vertices = np.vstack([*(size * corners for size in sizes), np.zeros(dim)])
    return shuffled(vertices + centre, cells)


def make_mesh(vertices, cells, comm=MPI.COMM_SELF, ghosts=False):
    dim = vertices.shape[1]
    element = basix.ufl.element("P", CELL[dim], 1, shape=(dim,), dtype=vertices.dtype)
    mode = dmesh.GhostMode.shared_facet if ghosts else dmesh.GhostMode.none
    keep = slice(None if comm.rank == 0 else 0)
    partitioner = dmesh.create_cell_partitioner(mode, 2) if comm.size > 1 else None
    return dmesh.create_mesh(comm, cells[keep], ufl.Mesh(element), vertices[keep], partitioner)


def random_function(mesh, element, seed=0):
    dtype = mesh.geometry.x.dtype
    function = fem.Function(fem.functionspace(mesh, element), dtype=dtype)
    function.x.array[:] = np.random.default_rng(seed).standard_normal(len(function.x.array))
    function.x.scatter_forward()
    return function


def corners_of(mesh):
    return mesh.geometry.x[mesh.geometry.dofmaps[0]][..., : mesh.geometry.dim]


def inner_points(corners, each=2, seed=0):
    """Random points in each cell, and their cells."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(corners.shape[1], 2.0), (len(corners), each))
    return (weights @ corners).reshape(-1, corners.shape[2]), np.arange(len(corners)).repeat(each)


def skeleton_points(corners):
    """A point on each vertex, edge and face of each cell: points, cells, and a label of the place.

    Points with one label are bitwise equal, and the label's cells are all that hold the point.
    """
    count = corners.shape[1]
    order = np.lexsort(corners.transpose(2, 0, 1), axis=-1)
    corners = np.take_along_axis(corners, order[..., None], axis=1)
    points = []
    for size in range(1, count):
        weights = np.sqrt(np.arange(1, size + 1.0))
        weights /= weights.sum()
        for subset in combinations(range(count), size):
            points.append(sum(w * corners[:, i] for w, i in zip(weights, subset, strict=True)))
    cells = np.tile(np.arange(len(corners)), len(points))
    points = np.vstack(points)
    return points, cells, np.unique(points, axis=0, return_inverse=True)[1]


def evaluate(function, points, cells):
    """DOLFINx's own values in known cells."""
    padded = np.zeros((len(points), 3), dtype=function.x.array.dtype)
    padded[:, : points.shape[1]] = points
    return function.eval(padded, cells.astype(np.int32)).reshape(len(points), -1)


def distance_to_an_adjacent_value(values, exact, labels):
    """The worst, over places, of the distance to the nearest of the adjacent cells' values."""
    nearest = np.full(labels.max() + 1, np.inf)
    np.minimum.at(nearest, labels, abs(values - exact).max(axis=1))
    return nearest.max()


def multiply_out(layers, points):
    """The realization by the paper's definition, with SciPy."""
    rules = {
        "id": lambda y: y,
        "relu": lambda y: np.maximum(y, 0),
        "bisu": lambda y: (y > 0).astype(y.dtype),
        "relu2": lambda y: np.maximum(y, 0) ** 2,
    }
    x = np.asarray(points).T
    for layer in layers:
        weight = layer.weight
        matrix = sp.csr_array((weight.values().numpy(), weight.indices().numpy()), weight.shape)
        x = matrix @ x + layer.bias.numpy()[:, None]
        names = np.array(layer.activations)
        assert names.shape == (len(x),)
        for name in set(layer.activations):
            x[names == name] = rules[name](x[names == name])
    return x.T


def values(network, points):
    return network(points).detach().numpy()


def assert_equals_function(network, function, tolerance=1e-12, literal_points=400):
    """Compare the fast path and the layers with `Function.eval`, inside and on the skeleton."""
    corners = corners_of(function.function_space.mesh).astype(np.float64)
    inner, inner_cells = inner_points(corners)
    skeleton, cells, labels = skeleton_points(corners)
    points = np.vstack([inner, skeleton])
    exact = evaluate(function, points, np.r_[inner_cells, cells])
    labels = np.r_[labels.max() + 1 + np.arange(len(inner)), labels]
    fast, allowed = values(network, points), tolerance * abs(exact).max()
    assert fast.shape == exact.shape
    assert distance_to_an_adjacent_value(fast, exact, labels) <= allowed
    some = np.unique(labels, return_index=True)[1]
    some = np.random.default_rng(0).permutation(some)[:literal_points]
    assert abs(multiply_out(network.layers, points[some]) - fast[some]).max() <= allowed
    assert abs(network.realize(points[some[:50]]).numpy() - fast[some[:50]]).max() <= allowed


TIMES = np.array([0, 1e-3, 0.3, 0.7])


class PrismCase:
    """Random fields, continuous and jumping in time, whose size falls steeply from slab to slab."""

    def __init__(self, dim, degree, construction="everywhere", fall=1e-3):
        mesh = make_mesh(*unstructured(dim, n=4 - dim))
        self.corners = corners_of(mesh)
        self.nodes = {
            "u": np.linspace(0, 1, degree + 1) ** 1.2,
            "sigma": (np.arange(degree) + 0.5) / degree,
        }
        self.functions, rows = {}, []
        for name, family in [("u", "P"), ("sigma", "RT")]:
            count = degree * (len(TIMES) - 1) + (name == "u")
            own = [random_function(mesh, (family, degree), seed) for seed in range(count)]
            for row, function in enumerate(own):
                function.x.array[:] *= 1e5 * fall ** (row // degree)
            self.functions[name] = own
            rows += [fosls.to_torch(function).coefficients for function in own]
        space = fosls.to_torch({name: own[0] for name, own in self.functions.items()}).space
        prisms = PrismSpace(space.mesh, space.factors, space.fields, time_space(TIMES, self.nodes))
        self.network, self.degree = nn.SlabNetwork(prisms, torch.cat(rows), construction), degree

    def exact(self, slab, t, x, cells, derivative=0):
        step, results = TIMES[slab + 1] - TIMES[slab], []
        for name, nodes in self.nodes.items():
            units = np.eye(len(nodes))
            basis = [Polynomial.fit(nodes, y, len(y) - 1, [0, 1]).deriv(derivative) for y in units]
            shares = [b((t - TIMES[slab]) / step) / step**derivative for b in basis]
            pairs = zip(shares, self.functions[name][slab * self.degree :], strict=False)
            results.append(sum(share * evaluate(f, x, cells) for share, f in pairs))
        return np.hstack(results)

    def points(self, count=12):
        x = inner_points(self.corners)[0]
        rng = np.random.default_rng(0)
        return np.column_stack([rng.uniform(0, TIMES[-1], count), rng.choice(x, count)])


def at(t, x):
    return np.column_stack([np.full(len(x), t), x])


def warming(domain, **options):
    """A run whose u is 2 t + x, which degree 1 holds exactly."""

    def u(x):
        return 2 * x[0] + x[1]

    problem = fosls.Parabolic(f=2.0, u0=u, bcs=[fosls.Dirichlet(u)])
    return fosls.march(problem, domain, **({"T": 1.0, "steps": 4} | options))


def listed(path):
    """The times of a `warming` series, once its files are found to hold that u."""
    times = []
    for step in ElementTree.parse(path).iter("DataSet"):
        times.append(float(step.attrib["timestep"]))
        grid = meshio.read(path.parent / step.attrib["file"])
        assert np.allclose(grid.point_data["u"], 2 * times[-1] + grid.points[:, 0])
        assert np.allclose(grid.point_data["sigma"], [-1, 0, 0], atol=1e-7)
    return times


def assert_equals_run(network, run):
    """Compare with DOLFINx's values in this rank's cells, within the slabs and at their ends."""
    x, cells = inner_points(corners_of(run.domain.mesh), each=1)
    for t in [*run.times, *(run.times[:-1] + 0.3 * np.diff(run.times))]:
        fields = run.at(t).fields
        for name, place in network.fields.items():
            if len(x):
                exact = evaluate(fields[name], x, cells)
                assert abs(values(network, at(t, x))[:, place] - exact).max() < 1e-11
    assert list(network.fields) == list(fields)
    assert len(network.coefficients) == run.num_dofs
