"""The table-driven interpolation matrices against DOLFINx's own interpolation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from network_cases import make_mesh, shuffled, unstructured

from dolfinx_fosls.solvers.preconditioning.transfer import Transfers

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module", params=[2, 3])
def mesh(request):
    return make_mesh(*shuffled(*unstructured(request.param)), comm=MPI.COMM_WORLD)


def interpolant(mesh, element, field):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(field)
    return function


def assert_maps(matrix, source, target):
    image = matrix @ source.x.array
    np.testing.assert_allclose(image, target.x.array[: len(image)], atol=1e-11)


def ridge(dim, degree, seed):
    """A random polynomial (a . x + 1)^degree, and its gradient."""
    a = np.random.default_rng(seed).uniform(-0.5, 0.5, dim)
    return (
        lambda x: (a @ x[:dim] + 1) ** degree,
        lambda x: degree * a[:, None] * (a @ x[:dim] + 1) ** (degree - 1),
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_gradient_and_embedding(mesh, degree):
    value, gradient = ridge(mesh.geometry.dim, degree, 0)
    potential = interpolant(mesh, ("Lagrange", degree), value)
    target = interpolant(mesh, ("N1curl", degree), gradient)
    matrix = Transfers(target.function_space).derivative(potential.function_space)
    assert_maps(matrix, potential, target)

    plane, _ = ridge(mesh.geometry.dim, 1, 1)
    linear, target = (interpolant(mesh, ("Lagrange", k), plane) for k in (1, degree))
    assert_maps(Transfers(target.function_space).embedding(linear.function_space), linear, target)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_curl(mesh, degree):
    value, gradient = ridge(mesh.geometry.dim, degree, 2)
    if mesh.geometry.dim == 2:
        potential = interpolant(mesh, ("Lagrange", degree), value)
        target = interpolant(mesh, ("RT", degree), lambda x: gradient(x)[::-1] * [[1], [-1]])
    else:
        direction = np.array([[1.0], [-2.0], [0.5]])
        potential = interpolant(mesh, ("N1curl", degree), lambda x: value(x) * direction)
        target = interpolant(
            mesh, ("RT", degree), lambda x: np.cross(gradient(x), direction, axis=0)
        )
    matrix = Transfers(target.function_space).derivative(potential.function_space)
    assert_maps(matrix, potential, target)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_nodal_fields_reach_their_row_only(mesh, family, degree):
    dim = mesh.geometry.dim
    slopes = np.random.default_rng(3).normal(size=(dim, 3))
    nodal = interpolant(mesh, ("Lagrange", 1, (dim,)), lambda x: slopes @ x + 1)
    row = basix.ufl.element(family, mesh.basix_cell(), degree)
    target = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([row, row])))
    target.sub(1).interpolate(lambda x: slopes @ x + 1)
    assert_maps(Transfers(target.function_space, 1).components(nodal.function_space), nodal, target)
