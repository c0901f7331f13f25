"""Any number of ranks gives the network of one rank."""

from mpi4py import MPI

import network_cases as cases
import numpy as np
import pytest
import torch
from dolfinx import fem

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity.network_size import network_size
from dolfinx_fosls.translate import CoefficientMap, grow

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
TWO_CELLS = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), np.array([[0, 1, 2], [3, 1, 2]])
MESHES = {"two cells": TWO_CELLS, "2D": cases.unstructured(2, 4), "3D": cases.unstructured(3, 2)}


def spaces_on(mesh):
    elements = [("P", 3), ("P", 1, (2,)), ("RT", 1), ("N1curl", 2), ("BDM", 2), ("DG", 1)]
    return {f"{e[0]}{e[1]}": fem.functionspace(mesh, e) for e in elements}


@pytest.mark.parametrize("ghosts", [False, True])
@pytest.mark.parametrize("name", MESHES)
def test_coefficients_mean_the_same_on_any_partition_and_numbering(name, ghosts):
    mesh = cases.make_mesh(*MESHES[name], WORLD, ghosts)
    serial_mesh = cases.make_mesh(*cases.shuffled(*MESHES[name], seed=5))
    mapping, serial_mapping = (
        CoefficientMap(spaces_on(mesh)),
        CoefficientMap(spaces_on(serial_mesh)),
    )
    coefficients = np.random.default_rng(0).standard_normal(mapping.num_coefficients)
    functions, serial_functions = (m.functions(coefficients) for m in (mapping, serial_mapping))
    serial, network = fosls.to_torch(serial_functions), fosls.to_torch(functions)
    sizes = network_size(functions), network_size(serial_functions)
    np.testing.assert_allclose(mapping.coefficients(functions), coefficients, atol=1e-12)
    np.testing.assert_allclose(network.coefficients.detach(), coefficients, atol=1e-12)
    assert sizes[0] == sizes[1]
    assert network.size == serial.size
    assert network.coefficient_slices == mapping.slices

    skeleton = cases.skeleton_points(cases.corners_of(serial_mesh))[0]
    torch.testing.assert_close(network(skeleton), serial(skeleton), rtol=1e-10, atol=1e-10)
    points, cells = cases.inner_points(cases.corners_of(mesh))
    if len(points):
        exact = np.hstack([cases.evaluate(f, points, cells) for f in functions.values()])
        assert abs(cases.values(serial, points) - exact).max() < 1e-12 * abs(exact).max()


def test_stale_ghosts_are_not_read():
    function = fem.Function(fem.functionspace(cases.make_mesh(*MESHES["2D"], WORLD), ("P", 1)))
    function.x.array[: function.x.index_map.size_local] = 1
    assert (fosls.to_torch(function).coefficients == 1).all()


def test_a_solution_on_one_root_and_grown():
    problem = fosls.Poisson(f=1.0)
    solution, serial = (fosls.solve(problem, fosls.l_shape(comm=c)) for c in (WORLD, MPI.COMM_SELF))
    root = WORLD.size - 1
    network, expected = fosls.to_torch(solution, root=root), fosls.to_torch(serial)
    grown = grow(expected, fosls.refine(solution.domain))
    basis = fosls.basis_network(problem, solution.domain)
    x = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    torch.testing.assert_close(grown(x), expected(x))
    assert torch.equal(basis(x), fosls.basis_network(problem, serial.domain)(x))
    assert (network is not None) == (WORLD.rank == root)
    if network is not None:
        torch.testing.assert_close(network.coefficients, expected.coefficients)
        assert network.fields == {"u": slice(0, 1), "sigma": slice(1, 3)}
        assert network.metadata["estimate"] == solution.estimate
        assert network.metadata["error_bound"] == solution.error_bound


def test_an_error_on_one_rank_reaches_all():
    function = cases.random_function(cases.make_mesh(*MESHES["2D"], WORLD), ("RT", 1))
    with pytest.raises(fosls.UnsupportedError, match="continuous P1"):
        fosls.to_torch(function, activations="relu", root=0)
    if WORLD.rank == 0:
        function.x.array[:] = np.inf
    with pytest.raises(fosls.InputError, match="infinite"):
        fosls.to_torch(function)
