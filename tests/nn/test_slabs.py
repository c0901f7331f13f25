"""Networks on prisms, against DOLFINx in space and Lagrange's polynomials in time."""

import copy
import pickle
from itertools import product

import network_cases as cases
import numpy as np
import pytest
import safetensors
import safetensors.numpy
import torch
from network_cases import TIMES, PrismCase, at

import dolfinx_fosls as fosls
from dolfinx_fosls import nn
from dolfinx_fosls.common.tensor_file import encode
from dolfinx_fosls.nn.fe.prisms import PrismSpace, time_space


@pytest.fixture(scope="module")
def case():
    return PrismCase(3, 2, fall=1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_values_and_layers_equal_the_function_on_borders_too(dim, degree, either_path):
    case = PrismCase(dim, degree)
    network, layers = case.network, case.network.layers
    assert network.in_features == dim + 1
    assert network.depth == len(layers) == 6 + (degree - 1).bit_length()
    inner, inner_cells = cases.inner_points(case.corners)
    skeleton, cells, labels = cases.skeleton_points(case.corners)
    x, cells = np.vstack([inner, skeleton]), np.r_[inner_cells, cells]
    labels = np.r_[labels.max() + 1 + np.arange(len(inner)), labels]
    # A border belongs to the slab that ends there.
    for slab, share in [(0, 0), *product(range(3), [0.37, 1])]:
        t = (1 - share) * TIMES[slab] + share * TIMES[slab + 1]
        exact, fast = case.exact(slab, t, x, cells), cases.values(network, at(t, x))
        allowed = 1e-12 * abs(case.exact(slab, TIMES[slab], x, cells)).max()
        assert cases.distance_to_an_adjacent_value(fast, exact, labels) <= allowed
        assert abs(cases.multiply_out(layers, at(t, x)) - fast).max() <= allowed


def test_almost_everywhere_saves_a_layer():
    case = PrismCase(2, 2, "almost-everywhere", fall=1)
    network, points = case.network, case.points()
    assert network.depth == len(network.layers) == 6
    np.testing.assert_allclose(network.realize(points), cases.values(network, points), atol=1e-6)


def test_outside_is_zero_and_nan_stays(case, either_path):
    network, points = case.network, case.points(10)
    points[:5, 0] = -1e-9, TIMES[-1] + 1e-9, np.inf, -1e300, np.nan
    points[5:8, 1] = np.nan, 7, -np.inf
    assert network.contains(points).tolist() == [False] * 8 + [True] * 2
    for values in (network(points).detach(), network.realize(points)):
        assert values[4:6].isnan().all()
        assert not values[[0, 1, 2, 3, 6, 7]].any()
        assert values[8:].all()
    x = torch.tensor(points, requires_grad=True)
    gradients = torch.autograd.grad(network(x).nansum(), [x, network.coefficients])
    assert not gradients[0][:8].any()
    assert gradients[1].isfinite().all()


def test_derivatives_in_time_and_space(case, either_path):
    network, (inner, cells) = case.network, cases.inner_points(case.corners)
    x = torch.tensor(at(0.5, inner), requires_grad=True)
    outer = torch.from_numpy(np.random.default_rng(0).standard_normal((len(x), 4)))

    def exact(points=inner, derivative=0):
        return (case.exact(2, 0.5, points, cells, derivative) * outer.numpy()).sum(axis=1)

    total = (network(x) * outer).sum()
    by_x, by_weights = torch.autograd.grad(total, [x, network.coefficients], retain_graph=True)
    slopes = [(exact(inner + step) - exact(inner - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    expected = np.column_stack([exact(derivative=1), *slopes])
    assert abs(by_x.numpy() - expected).max() <= 1e-9 * abs(expected).max()
    direction = torch.sin(torch.arange(len(by_weights), dtype=torch.float64))
    other = torch.func.functional_call(network, {"coefficients": direction}, (x,))
    assert float(by_weights @ direction) == pytest.approx((other * outer).sum().item(), rel=1e-11)

    (first,) = torch.autograd.grad(total, x, create_graph=True)
    (second,) = torch.autograd.grad(first[:, 0].sum(), x)
    np.testing.assert_allclose(second[:, 0], exact(derivative=2), rtol=1e-9)
    jacobians = torch.vmap(torch.func.jacfwd(network))(x.detach())
    torch.testing.assert_close(torch.einsum("no,noi->ni", outer, jacobians), by_x)
    torch.testing.assert_close(torch.autograd.grad((network.realize(x) * outer).sum(), x)[0], by_x)


def test_single_precision_leaves_no_gaps(case, either_path):
    skeleton = cases.skeleton_points(case.corners)[0]
    points = np.vstack([at(t, skeleton) for t in [*TIMES, 0.1 + 0.2]])
    exact = cases.values(case.network, points)[:, 0]
    single, rounded = copy.deepcopy(case.network).float(), points.astype(np.float32)
    assert single(points).dtype == torch.float32
    for network in (single, case.network):
        assert network.contains(rounded).all()
        for values in (network(rounded).detach(), network.realize(rounded)):
            assert abs(values[:, 0].numpy() - exact).max() <= 3e-4 * abs(exact).max()


def test_batches_of_any_shape_and_length(case, either_path):
    network, points = case.network, case.points(40000)
    values = network(points)
    torch.testing.assert_close(network(points[:24].reshape(2, 12, 4)).flatten(0, 1), values[:24])
    torch.testing.assert_close(network(points[-1]), values[-1])
    assert network(points[:0]).shape == (0, 4)
    assert copy.deepcopy(network).to("meta")(torch.empty(3, 4, device="meta")).shape == (3, 4)
    with pytest.raises(fosls.InputError, match=r"\(\.\.\., 4\)"):
        network(points[:, 1:])


def test_memory_is_that_of_the_coefficients():
    space = nn.from_arrays(*cases.unstructured(3), space="P1").space
    times = np.linspace(0, 1, 5001) ** 2
    time = time_space(times, {name: np.array([0.0, 1]) for name in space.fields})
    prisms = PrismSpace(space.mesh, space.factors, space.fields, time)
    network = nn.SlabNetwork(prisms, times.repeat(space.counts[0]))
    assert sum(b.nbytes for b in network.buffers()) < 0.5 * network.coefficients.nbytes
    t = np.random.default_rng(0).random(100)
    points = at(t, space.mesh.corners().mean(axis=1)[:100])
    np.testing.assert_allclose(cases.values(network, points)[:, 0], t, rtol=1e-13)


def test_layers_beyond_any_memory_are_refused():
    space = nn.from_arrays(*cases.unstructured(3, n=12), space="P1").space
    time = time_space(np.arange(3001.0), {name: np.array([0.0, 1]) for name in space.fields})
    prisms = PrismSpace(space.mesh, space.factors, space.fields, time)
    with pytest.raises(fosls.UnsupportedError, match="too many to build"):
        nn.SlabNetwork(prisms, torch.zeros(sum(prisms.counts))).realize([0.5] * 4)


def test_it_is_a_module_like_the_others(case):
    network, points = case.network, case.points()
    torch.testing.assert_close((3 * network - network)(points), 2 * network(points))
    assert torch.equal(pickle.loads(pickle.dumps(network))(points), network(points))
    space = network.space
    later = PrismSpace(space.mesh, space.factors, space.fields, time_space(2 * TIMES, case.nodes))
    with pytest.raises(fosls.InputError, match="another mesh or space"):
        nn.SlabNetwork(later, network.coefficients).load_state_dict(network.state_dict())
    with pytest.raises(fosls.UnsupportedError, match="relu"):
        nn.SlabNetwork(space, network.coefficients, "relu")
    with pytest.raises(fosls.InputError, match="SlabNetwork"):
        fosls.grow(network, fosls.box(1))


def test_only_these_files_have_version_2(case, tmp_path):
    path = tmp_path / "u.safetensors"
    for network, version in [(case.network.to_layers(), "1"), (case.network, "2")]:
        network.save(path)
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata()
        assert header["format_version"] == version
    arrays = safetensors.numpy.load_file(path)
    arrays["time.factor.0.dofs"][-1, -1] += 1
    path.write_bytes(encode(header, arrays))
    with pytest.raises(fosls.FileError, match="dofs"):
        nn.load(path)
