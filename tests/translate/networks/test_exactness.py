"""The network of a function equals DOLFINx's own evaluation of it."""

from functools import cache

from mpi4py import MPI

import basix
import network_cases as cases
import numpy as np
import pytest
import torch
import ufl
from basix.ufl import element, enriched_element, mixed_element, quadrature_element
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_fosls as fosls

LOWEST = [("P", 1), ("N1curl", 1), ("RT", 1), ("DG", 0)]
FAMILIES = ["P", "DG", "N1curl", "N2curl", "RT", "BDM"]
HIGHER = [
    (dim, family, degree)
    for dim, top in ((2, 4), (3, 3))
    for family in FAMILIES
    for degree in range(1, top + 1)
    if (family, degree) not in LOWEST
]


@cache
def mesh_in(dim):
    return cases.make_mesh(*cases.unstructured(dim, 4 if dim == 2 else 2))


def kinds(network):
    return {name for layer in network.layers[:-1] for name in layer.activations}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("space", LOWEST)
def test_lowest_order_on_the_whole_skeleton(dim, space):
    function = cases.random_function(mesh_in(dim), space)
    network = fosls.to_torch(function)
    cases.assert_equals_function(network, function, literal_points=None)
    assert network.depth == len(network.layers) <= 5
    assert kinds(network) <= {"relu", "bisu"}
    assert set(network.layers[-1].activations) == {"id"}
    assert network.coefficients.shape == function.x.array.shape


@pytest.mark.parametrize(("dim", "family", "degree"), HIGHER)
def test_any_degree(dim, family, degree):
    function = cases.random_function(mesh_in(dim), (family, degree))
    network = fosls.to_torch(function)
    cases.assert_equals_function(network, function, literal_points=150)
    assert network.depth == len(network.layers) == 5 + np.ceil(np.log2(degree))
    assert ("relu2" in kinds(network)) == (degree > 1)


def composite_elements(cell, dim):
    def of(family, degree, **options):
        return element(family, cell, degree, **options)

    return {
        "vector": of("P", 1, shape=(dim,)),
        "one component": of("P", 1, shape=(1,)),
        "matrix": of("DG", 0, shape=(dim, 2)),
        "symmetric": of("P", 2, shape=(dim, dim), symmetry=True),
        "rows of RT": mixed_element([of("RT", 1)] * dim),
        "rows of N1curl": mixed_element([of("N1curl", 2)] * 2),
        "equispaced": of("P", 3, lagrange_variant=basix.LagrangeVariant.equispaced),
        "Legendre": of("DG", 2, lagrange_variant=basix.LagrangeVariant.legendre),
        "broken RT": of("RT", 2, discontinuous=True),
        "Crouzeix-Raviart": of("CR", 1),
        "MINI": enriched_element([of("P", 1), of("Bubble", dim + 1)]),
    }


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", composite_elements("triangle", 2))
def test_vectors_matrices_and_variants(dim, name):
    function = cases.random_function(mesh_in(dim), composite_elements(cases.CELL[dim], dim)[name])
    network = fosls.to_torch(function)
    if name.startswith("rows"):  # DOLFINx evaluates no mixed function as a whole.
        points, cells = cases.inner_points(cases.corners_of(mesh_in(dim)))
        rows = [cases.evaluate(row, points, cells) for row in function.split()]
        for found in (cases.values(network, points), cases.multiply_out(network.layers, points)):
            assert abs(found - np.hstack(rows)).max() < 1e-12 * abs(np.hstack(rows)).max()
    else:
        cases.assert_equals_function(network, function, literal_points=100)


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_of_a_mixed_function_and_the_whole(dim):
    cell = cases.CELL[dim]
    parts = [
        element("P", cell, 3, shape=(dim,)),
        element("N1curl", cell, 2),
        element("DG", cell, 0),
    ]
    function = cases.random_function(mesh_in(dim), mixed_element(parts))
    for part in (*function.split(), function.sub(0).sub(1)):
        cases.assert_equals_function(fosls.to_torch(part), part, literal_points=50)
    points, cells = cases.inner_points(cases.corners_of(mesh_in(dim)))
    exact = np.hstack([cases.evaluate(part, points, cells) for part in function.split()])
    whole = fosls.to_torch(function)
    for found in (whole(points).detach(), whole.realize(points)):
        assert abs(found.numpy() - exact).max() < 1e-12 * abs(exact).max()


def test_an_interval_mesh():
    function = cases.random_function(dmesh.create_unit_interval(MPI.COMM_SELF, 7), ("P", 3))
    cases.assert_equals_function(fosls.to_torch(function), function)


def test_a_single_precision_function():
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 3, 3, dtype=np.float32)
    function = cases.random_function(mesh, element("N1curl", "triangle", 2, dtype=np.float32))
    cases.assert_equals_function(fosls.to_torch(function), function, tolerance=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("space", [("P", 1), ("RT", 1), ("DG", 2)])
@pytest.mark.parametrize("case", ["tiny", "shifted", "graded", "graded off the origin", "flat"])
@pytest.mark.filterwarnings("error")
def test_extreme_scales(dim, space, case):
    vertices, cells = cases.unstructured(dim, 2)
    vertices, cells = {
        "tiny": (vertices * 1e-5, cells),
        "shifted": (vertices + 1e6, cells),
        "graded": cases.graded(dim),
        "graded off the origin": cases.graded(dim, centre=0.7),
        "flat": (vertices * np.r_[1e-6, np.ones(dim - 1)], cells),
    }[case]
    function = cases.random_function(cases.make_mesh(vertices, cells), space)
    network = fosls.to_torch(function)
    # A point on a facet is itself only known to eps * |x|, which is this much of a cell.
    tolerance = {"shifted": 2e-8, "graded off the origin": 1e-5}.get(case, 1e-12)
    cases.assert_equals_function(network, function, tolerance, literal_points=150)
    points, owners = cases.inner_points(cases.corners_of(function.function_space.mesh), 1)
    # DOLFINx loses digits far from the origin; these shifts back are exact where it matters.
    shift = {"shifted": 1e6, "graded off the origin": 0.7}.get(case, 0)
    twin = cases.random_function(cases.make_mesh(vertices - shift, cells), space)
    exact = cases.evaluate(twin, points - shift, owners)
    scale = np.maximum(abs(exact).max(axis=1, keepdims=True), np.median(abs(exact)))
    for found in (cases.values(network, points), cases.multiply_out(network.layers, points)):
        assert (abs(found - exact) / scale).max() < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_derivatives_by_points_are_those_of_the_function(dim, degree):
    mesh = mesh_in(dim)
    fields = {f: cases.random_function(mesh, (f, degree)) for f in ("P", "RT", "N1curl")}
    u, sigma, e = fields.values()
    forms = [ufl.grad(u), ufl.div(sigma), ufl.curl(e), ufl.grad(ufl.grad(u))]
    flat = ufl.as_vector([f[i] if i else f for f in forms for i in np.ndindex(f.ufl_shape)])
    reference = np.array([[0.2, 0.3, 0.1][:dim]])
    corners = cases.corners_of(mesh)
    exact = fem.Expression(flat, reference).eval(mesh, np.arange(len(corners), dtype=np.int32))
    points = torch.from_numpy(np.r_[1 - reference.sum(), reference[0]] @ corners)

    network = fosls.to_torch(fields)
    jacobian = torch.vmap(torch.func.jacrev(network))(points).detach().numpy()
    grad, of_sigma, of_e = (jacobian[:, place] for place in network.fields.values())
    axes = [(1, 0)] if dim == 2 else [(2, 1), (0, 2), (1, 0)]
    curl = np.column_stack([of_e[:, i, j] - of_e[:, j, i] for i, j in axes])
    x = points.requires_grad_()
    (first,) = torch.autograd.grad(network(x)[:, 0].sum(), x, create_graph=True)
    second = [torch.autograd.grad(first[:, i].sum(), x, retain_graph=True)[0] for i in range(dim)]
    found = np.column_stack([grad[:, 0], np.einsum("nii->n", of_sigma), curl, *second])
    exact = exact.reshape(found.shape)
    assert (abs(found - exact) <= 1e-11 * (1 + abs(exact).max(axis=0))).all()
    (literal,) = torch.autograd.grad(network.realize(x)[:, 0].sum(), x)
    assert torch.allclose(literal, first, rtol=1e-10, atol=1e-10)


def curved_mesh():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]], dtype=float)
    geometry = ufl.Mesh(element("P", "triangle", 2, shape=(2,)))
    return dmesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], geometry, nodes)


def manifold_mesh():
    geometry = ufl.Mesh(element("P", "triangle", 1, shape=(3,)))
    return dmesh.create_mesh(MPI.COMM_SELF, np.arange(3)[None], geometry, np.eye(3))


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (curved_mesh, "curved"),
        (manifold_mesh, "manifold"),
        (
            lambda: dmesh.create_unit_square(MPI.COMM_SELF, 1, 1, dmesh.CellType.quadrilateral),
            "quadrilateral",
        ),
        (
            lambda: dmesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, dmesh.CellType.hexahedron),
            "hexahedron",
        ),
    ],
)
def test_other_meshes_are_refused_by_name(make, word):
    with pytest.raises(fosls.UnsupportedError, match=word):
        fosls.to_torch(cases.random_function(make(), ("P", 1)))


def test_other_functions_are_refused_by_name():
    mesh = mesh_in(2)
    for word, bad in {
        "Regge": element("Regge", "triangle", 1),
        "quadrature": quadrature_element("triangle", degree=2),
        "iso": element("iso", "triangle", 1),
    }.items():
        with pytest.raises(fosls.UnsupportedError, match=word):
            fosls.to_torch(cases.random_function(mesh, bad))
    u = cases.random_function(mesh, ("P", 1))
    with pytest.raises(fosls.UnsupportedError, match="complex"):
        fosls.to_torch(fem.Function(u.function_space, dtype=np.complex128))
    elsewhere = cases.random_function(mesh_in(3), ("P", 1))
    for word, source, options in [
        ("interpolate", ufl.grad(u), {}),
        ("one or more", {}, {}),
        ("one mesh", {"a": u, "b": elsewhere}, {}),
        ("activations", u, {"activations": "tanh"}),
        ("root", u, {"root": 1}),
    ]:
        with pytest.raises(fosls.InputError, match=word):
            fosls.to_torch(source, **options)
    u.x.array[3] = np.nan
    with pytest.raises(fosls.InputError, match="NaN"):
        fosls.to_torch(u)
