"""Basis networks, the vector space, the paper's size bounds, and growing."""

from mpi4py import MPI

import basix.ufl
import network_cases as cases
import numpy as np
import pytest
import torch
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity.network_size import network_size
from dolfinx_fosls.translate import CoefficientMap, grow

LOWEST = [("P", 1), ("N1curl", 1), ("RT", 1), ("DG", 0)]


def uniform(dim, n):
    return (dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube)(
        MPI.COMM_SELF, *[n] * dim
    )


@pytest.mark.parametrize(
    ("dim", "element", "options"),
    [
        (2, ("P", 1), {}),
        (2, ("P", 1), {"activations": "relu"}),
        (2, ("RT", 1), {"almost_everywhere": True}),
        (2, ("DG", 0), {}),
        (2, ("BDM", 2), {}),
        (3, ("N1curl", 2), {}),
    ],
)
def test_each_output_of_a_basis_network_is_a_shape_function(dim, element, options):
    mesh = cases.make_mesh(*cases.unstructured(dim, 3 if dim == 2 else 1))
    space = fem.functionspace(mesh, element)
    basis, mapping = fosls.basis_network(space, **options), CoefficientMap({"u": space})
    assert basis.num_functions == space.dofmap.index_map.size_global
    points, cells = cases.inner_points(cases.corners_of(mesh))
    units = np.eye(basis.num_functions)
    exact = np.hstack([cases.evaluate(mapping.functions(c)["u"], points, cells) for c in units])
    for found in (basis(points), cases.multiply_out(basis.layers, points)):
        np.testing.assert_allclose(found, exact, atol=1e-12 * abs(exact).max())
    if element[1] < 2:
        assert np.array_equal(abs(mapping.matrices["u"].data), np.ones(basis.num_functions))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_problems_basis_meets_its_boundary_conditions_for_all_weights(degree):
    n, domain = 3, fosls.rectangle(3, comm=MPI.COMM_SELF)
    bcs = [fosls.Dirichlet(1.0, on=["left", "right"]), fosls.Neumann(2.0, on=["top", "bottom"])]
    basis = fosls.basis_network(fosls.Poisson(f=1.0, bcs=bcs), domain, degree)
    nodes, edges, cells = degree * n + 1, 3 * n * n + 2 * n, 2 * n * n
    counts = nodes * (nodes - 2), degree * (edges - 2 * n) + degree * (degree - 1) * cells
    assert basis.num_functions == sum(counts)
    assert basis.fields == {
        "u": slice(0, counts[0]),
        "sigma": slice(counts[0], counts[0] + 2 * counts[1]),
    }

    weights = np.random.default_rng(0).standard_normal(basis.num_functions)
    network, along = basis.combine(weights), np.linspace(0.01, 0.99, 20)
    for evaluate in (network, network.realize):
        for side in (np.zeros(20), np.ones(20)):
            upright = evaluate(np.column_stack([side, along])).abs().amax(0)
            level = evaluate(np.column_stack([along, side])).abs().amax(0)
            assert max(upright[0], level[2]) < 1e-12
            assert min(upright[1], level[0]) > 0.1
    x = np.random.default_rng(1).random((30, 2))
    outputs = basis(x).numpy()
    u = outputs[:, basis.fields["u"]] @ weights[: counts[0]]
    sigma = weights[counts[0] :] @ outputs[:, basis.fields["sigma"]].reshape(30, -1, 2)
    np.testing.assert_allclose(cases.values(network, x), np.column_stack([u, sigma]), atol=1e-12)
    np.testing.assert_allclose(basis.realize(x), outputs, atol=1e-12)


def test_coefficients_of_functions_in_an_equal_space():
    mesh = cases.make_mesh(*cases.unstructured(2))
    rows = basix.ufl.mixed_element([basix.ufl.element("RT", "triangle", 1)] * 2)
    whole = cases.random_function(mesh, rows)
    for function in (whole, whole.sub(1), whole.sub(1).collapse()):
        mapping = CoefficientMap({"u": fem.functionspace(mesh, function.ufl_element())})
        back = mapping.functions(mapping.coefficients({"u": function}))["u"]
        assert torch.equal(fosls.to_torch(back).coefficients, fosls.to_torch(function).coefficients)
    with pytest.raises(fosls.InputError, match="this map's space"):
        mapping.coefficients({"u": whole})


def test_networks_on_one_space_form_a_vector_space():
    mesh = cases.make_mesh(*cases.unstructured(2))
    u, v, w = (cases.random_function(mesh, ("RT", 1), seed) for seed in range(3))
    w.x.array[:] = u.x.array + 2 * v.x.array
    a, b = fosls.to_torch(u), fosls.to_torch(v)
    for total in (a + 2 * b, b * np.float64(2) - -a, sum([a, b / 0.5]), np.float64(2) * b + a):
        cases.assert_equals_function(total, w, literal_points=20)
    assert all(x is y for x, y in zip(a.layers[:-1], (a + 2 * b).layers[:-1], strict=True))
    (a + b).float().coefficients.data.zero_()
    cases.assert_equals_function(a, u)
    with pytest.raises(fosls.InputError, match="one mesh and space"):
        a + fosls.to_torch(cases.random_function(mesh, ("N1curl", 1)))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("element", LOWEST)
def test_almost_everywhere_networks_keep_the_papers_bounds(dim, element):
    mesh = cases.make_mesh(*cases.unstructured(dim, 2))
    function = cases.random_function(mesh, element)
    network = fosls.to_torch(function, almost_everywhere=True)
    points, cells = cases.inner_points(cases.corners_of(mesh))
    exact = cases.evaluate(function, points, cells)
    assert abs(cases.multiply_out(network.layers, points) - exact).max() < 1e-12 * abs(exact).max()
    assert network.depth == len(network.layers) == (3 if element == ("DG", 0) else 4)

    constants = []
    for n in (2, 4, 8 if dim == 3 else 32):
        space = fem.functionspace(uniform(dim, n), element)
        basis = fosls.basis_network(space, almost_everywhere=True)
        constants.append(basis.size / (dim**2 * space.dofmap.list.size))  # The sum of all s(i).
    assert max(constants) < 4
    assert constants[2] < 1.1 * constants[1]


@pytest.mark.parametrize(("dim", "sizes", "bound"), [(2, (8, 32), 36), (3, (4, 8), 75)])
def test_size_is_linear_in_the_mesh(dim, sizes, bound):
    for n in sizes:
        function = cases.random_function(uniform(dim, n), ("P", 1))
        assert fosls.to_torch(function).size < bound * len(function.function_space.dofmap.list)


@pytest.mark.parametrize("dim", [2, 3])
def test_size_without_a_network(dim):
    general, aligned = cases.make_mesh(*cases.unstructured(dim)), uniform(dim, 3)
    for elements in ([("DG", 0)], [("P", 1, (dim,)), ("DG", 0)], [("P", 2)], [("P", 3)]):
        fields = {str(e): cases.random_function(general, e) for e in elements}
        assert network_size(fields) == fosls.to_torch(fields).size
    for mesh in (general, aligned):
        for degree in (1, 2):
            fields = {f: cases.random_function(mesh, (f, degree)) for f in ("P", "RT")}
            assert 1 <= network_size(fields) / fosls.to_torch(fields).size < 1.34


def test_relu_only_for_vectors_at_a_reentrant_corner():
    function = cases.random_function(fosls.fichera(comm=MPI.COMM_SELF).mesh, ("P", 1, (3,)))
    cases.assert_equals_function(fosls.to_torch(function, activations="relu"), function)


@pytest.mark.parametrize("element", [("P", 2), ("DG", 1), ("DG", 0), ("RT", 1), ("CR", 1)])
def test_relu_only_refuses_other_spaces(element):
    with pytest.raises(fosls.UnsupportedError, match=f"{element[0]}{element[1]}.*continuous"):
        fosls.to_torch(cases.random_function(uniform(2, 1), element), activations="relu")


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_growing_leaves_the_function_unchanged(dim, degree):
    mesh = cases.make_mesh(*cases.unstructured(dim, 2))
    elements = [("P", degree, (2,)), ("RT", degree), ("N1curl", degree), ("DG", degree - 1)]
    network = fosls.to_torch({e[0]: cases.random_function(mesh, e) for e in elements})
    finer = fosls.refine(fosls.refine(mesh, [0, 3]), [1, 2, 5])
    grown = grow(network, finer)
    points, cells = cases.inner_points(cases.corners_of(finer.mesh))
    exact = cases.values(network, points)
    assert abs(cases.values(grown, points) - exact).max() < 1e-12 * abs(exact).max()
    assert grown.fields == network.fields
    assert len(grown.coefficients) > len(network.coefficients)
    mapping = CoefficientMap({e[0]: fem.functionspace(finer.mesh, e) for e in elements})
    found = cases.evaluate(mapping.functions(grown.coefficients)["RT"], points, cells)
    assert abs(found - exact[:, grown.fields["RT"]]).max() < 1e-12 * abs(exact).max()


def test_growing_needs_a_refinement():
    network = fosls.to_torch(cases.random_function(uniform(2, 2), ("P", 1)), activations="relu")
    grown = grow(network.float(), uniform(2, 4))
    assert grown.coefficients.dtype == torch.float32
    assert set(grown.layers[1].activations) == {"relu"}
    half = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.5, 1]], [2, 4])
    for word, mesh in [
        ("no single cell", uniform(2, 3)),
        ("only part", half),
        ("3D", uniform(3, 1)),
    ]:
        with pytest.raises(fosls.MeshError, match=word):
            grow(network, mesh)
