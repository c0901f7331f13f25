"""The C kernel against the torch path, the definition of a point's cell, and DOLFINx."""

import threading
from types import SimpleNamespace

import network_cases as cases
import numpy as np
import pytest
import torch
from launch import run
from scipy.spatial import Delaunay
from torch.autograd import forward_ad

import dolfinx_fosls as fosls
from dolfinx_fosls import nn
from dolfinx_fosls.nn.kernel import calls

PRECISIONS = [torch.float64, torch.float32]


@pytest.fixture(autouse=True)
def kernel_is_built():
    assert calls.native is not None, "the kernel is not built: run `make setup`"


def by_torch(work, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calls, "native", None)
        return work(*arguments)


def random_mesh(rng, dim):
    """With holes and slivers, stretched, turned, and at any scale and distance from the origin."""
    vertices = rng.random((40 if dim < 4 else 14, dim)) ** rng.choice([1, 4])
    if dim == 1:
        cells = np.argsort(vertices[:, 0])[np.arange(39)[:, None] + [0, 1]]
    else:
        cells = Delaunay(vertices).simplices
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    vertices = vertices * 10 ** rng.uniform(-2, 0, dim) @ turn + rng.choice([0, 0, 30])
    return vertices * 10 ** rng.uniform(-9, 9), cells[rng.random(len(cells)) < 0.8]


def awkward_points(rng, corners, count=400):
    """Inside, on the skeleton, at all distances from it, and not finite."""
    skeleton = rng.choice(cases.skeleton_points(corners)[0], 4 * count)
    relative = rng.normal(size=skeleton.shape) * 10 ** rng.uniform(-17, 0, (4 * count, 1))
    near = skeleton + relative * abs(skeleton).max(axis=1, keepdims=True)
    odd = skeleton[:30].copy()
    odd[np.arange(30), rng.integers(odd.shape[1], size=30)] = [np.nan, np.inf, -np.inf] * 10
    inner = rng.choice(cases.inner_points(corners)[0], count)
    return torch.from_numpy(np.vstack([inner, skeleton[:count], near, odd, 0 * odd[:1] + 1e300]))


def first_cell_that_holds(planes, x):
    """The definition, without any index."""
    distance = sum(planes[..., j] * x[:, j, None, None] for j in range(x.shape[1]))
    inside = (distance + planes[..., -1] > 0).all(2)
    return torch.where(inside.any(1), inside.byte().argmax(1), -1)


def assert_one_cell(vertices, cells, rng):
    network = nn.from_arrays(vertices, cells, np.ones(len(cells)), "P0")
    x = awkward_points(rng, vertices[cells])
    assert torch.equal(network.locator(x.float()), by_torch(network.locator, x.float()))
    for dtype in PRECISIONS:
        locator = network.to(dtype).locator
        expected = first_cell_that_holds(locator.planes, x.to(dtype))
        assert torch.equal(by_torch(locator, x), expected)
        assert torch.equal(locator(x), expected)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.filterwarnings("ignore:.*too small")
def test_both_paths_choose_the_first_cell_on_random_meshes(seed):
    rng = np.random.default_rng(seed)
    assert_one_cell(*random_mesh(rng, 1 + seed % 4), rng)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("smallest", "centre"), [(1e-30, 0), (1e-13, 0.3), (1e-9, -1e3)])
@pytest.mark.filterwarnings("ignore:.*too small")
def test_both_paths_choose_the_first_cell_on_graded_meshes(dim, smallest, centre):
    assert_one_cell(*cases.graded(dim, smallest, centre), np.random.default_rng(dim))


def test_both_paths_agree_where_tiny_cells_face_a_large_one_across_a_slit():
    vertices, cells = cases.graded(2, 1e-30)
    above = cells[(vertices[cells].sum(axis=2) >= 0).all(axis=1)]
    vertices = np.vstack([vertices, [[-2, 2], [2, -2], [-2, -2]]])
    cells = np.vstack([above, len(vertices) - np.array([1, 2, 3])])
    assert_one_cell(vertices, cells, np.random.default_rng(0))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_lists_stay_short_down_to_cells_of_1e_30(dim, dtype):
    vertices, cells = cases.graded(dim, 1e-30)
    network = nn.from_arrays(vertices, cells, np.arange(len(cells)), "P0").to(dtype)
    assert np.diff(network.locator.index.tree.starts).max() <= 8 * 3 ** (dim - 1)
    points, owners = cases.inner_points(vertices[cells])
    assert np.array_equal(cases.values(network, points)[:, 0], owners)


@pytest.mark.parametrize(("dim", "n"), [(1, 12000), (2, 80), (3, 14)])
def test_batches_large_enough_to_be_sorted_come_back_in_order(dim, n):
    rng = np.random.default_rng(dim)
    line = np.arange(n + 1.0)[:, None], np.arange(n)[:, None] + [0, 1]
    vertices, cells = line if dim == 1 else cases.unstructured(dim, n)
    network = nn.from_arrays(vertices, cells, np.ones(len(cells)), "P0")
    x = awkward_points(rng, vertices[cells[:500]])
    x = torch.cat([x, torch.from_numpy(cases.inner_points(vertices[cells], 1)[0])])
    drawn = rng.integers(len(x), size=300_000)
    for dtype in PRECISIONS:
        locator = network.to(dtype).locator
        assert len(locator.child) > 2**14
        assert torch.equal(locator(x[drawn]), by_torch(locator, x)[drawn])


def mixed_network(dim, degree, seed=0):
    vertices, cells = cases.unstructured(dim, 2, seed)
    mesh = cases.make_mesh(vertices, cells)
    spaces = [("P", degree, (dim,)), ("RT", degree), ("DG", degree - 1), ("N1curl", degree)]
    functions = {space[0]: cases.random_function(mesh, space, seed) for space in spaces}
    return fosls.to_torch(functions), functions, cases.corners_of(mesh)


def with_gradients(network, x, outer):
    x = x.clone().requires_grad_()
    values = network(x)
    return values.detach(), *torch.autograd.grad(values, (x, network.coefficients), outer)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 5), (3, 1), (3, 3)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-4)])
def test_values_and_gradients_of_all_mappings(dim, degree, dtype, tolerance):
    network, functions, corners = mixed_network(dim, degree, seed=degree)
    network.to(dtype)
    points, owners = cases.inner_points(corners)
    exact = np.hstack([cases.evaluate(f, points, owners) for f in functions.values()])
    for found in (cases.values(network, points), by_torch(cases.values, network, points)):
        assert abs(found - exact).max() < tolerance * abs(exact).max()

    rng = np.random.default_rng(degree)
    x = awkward_points(rng, corners, 50).to(dtype)
    outer = torch.from_numpy(rng.normal(size=(len(x), network.out_features))).to(dtype)
    outer[~network.contains(x)] = torch.nan  # It must not spread.
    expected = by_torch(with_gradients, network, x, outer)
    for found, wanted in zip(with_gradients(network, x, outer), expected, strict=True):
        allowed = tolerance * wanted.nan_to_num().abs().max().item()
        torch.testing.assert_close(found, wanted, rtol=0, atol=allowed, equal_nan=True)


def test_shape_functions_that_are_left_out():
    basis = fosls.basis_network(fosls.Poisson(f=1.0), fosls.l_shape(2), degree=2)
    network = basis.combine(np.sin(np.arange(basis.num_functions)))
    x = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (100, 2)))
    outer = torch.cos(torch.arange(300.0)).reshape(100, 3).double()
    expected = by_torch(with_gradients, network, x, outer)
    torch.testing.assert_close(with_gradients(network, x, outer), expected)


def test_the_kernel_does_the_work_on_torchs_number_of_threads(monkeypatch):
    network, _, corners = mixed_network(2, 2)
    x = awkward_points(np.random.default_rng(0), corners)
    outer = torch.ones(len(x), network.out_features, dtype=torch.float64)
    expected, native, seen = with_gradients(network, x, outer), calls.native, []

    def watched(name):
        def call(*arguments):
            seen.append((name, threading.current_thread() is threading.main_thread()))
            getattr(native, name)(*arguments)

        return call

    names = ("evaluate", "locate", "pull_back")
    monkeypatch.setattr(calls, "native", SimpleNamespace(**{n: watched(n) for n in names}))
    monkeypatch.setattr(calls, "POINTS_PER_THREAD", 100)
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        found = with_gradients(network, x, outer)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert sorted(seen) == [(name, main) for name in names for main in (False, False, True)]


def test_what_the_kernel_cannot_differentiate_takes_the_torch_path():
    network, _, corners = mixed_network(2, 3)
    x = torch.from_numpy(cases.inner_points(corners)[0][:3])
    jacobian = torch.func.jacrev(network)(x)
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(network, x, vectorize=True), jacobian
    )
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(network(forward_ad.make_dual(x, x))).tangent
    torch.testing.assert_close(tangent, (jacobian * x).sum((2, 3)))

    def derivatives():
        """Of a function whose points depend on its coefficients."""
        c = network.coefficients
        value = network(x + 1e-3 * (c - c.detach()).sum()).square().sum()
        (first,) = torch.autograd.grad(value, c, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), c)

    torch.testing.assert_close(derivatives(), by_torch(derivatives))


def test_strided_or_misfitting_coefficients_are_never_read_as_raw_memory():
    network, _, corners = mixed_network(2, 1)
    x, c = torch.from_numpy(cases.inner_points(corners)[0]), network.coefficients.detach()

    def evaluate(coefficients):
        return torch.func.functional_call(network, {"coefficients": coefficients}, x)

    assert torch.equal(evaluate(c.repeat_interleave(2)[::2]), network(x))
    with pytest.raises(RuntimeError, match="split"):
        evaluate(c[:-1])


def test_an_install_without_the_kernel_evaluates():
    script = """
import sys
sys.modules["dolfinx_fosls.nn.kernel.native"] = None
from dolfinx_fosls import nn
print(nn.from_arrays([[0.0], [2.0]], [[0, 1]], [1.0, 5.0])([[0.5]]).item())
"""
    assert float(run("-c", script).stdout) == 2
