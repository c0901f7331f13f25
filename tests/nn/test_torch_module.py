"""A network behaves as torch users expect of a Module."""

import copy
import io

import network_cases as cases
import numpy as np
import pytest
import torch

import dolfinx_fosls as fosls
from dolfinx_fosls import nn

VERTICES, CELLS = cases.unstructured(2, 4)
POINTS = torch.from_numpy(cases.inner_points(VERTICES[CELLS])[0])

pytestmark = pytest.mark.usefixtures("either_path")


def linear(x):
    return x @ np.array([[1.0, -3.0], [2.0, 0.5]]) + 1


@pytest.fixture
def network():
    return nn.from_arrays(VERTICES, CELLS, linear(VERTICES))


@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 4), (2, 0, 3), (2, 1, 5)])
def test_any_batch_shape(network, shape):
    x = POINTS[: int(np.prod(shape))].reshape(*shape, 2)
    for evaluate in (network, network.realize, network.to_layers()):
        torch.testing.assert_close(evaluate(x), torch.as_tensor(linear(x.numpy())))
    assert network.contains(x).shape == shape


def test_many_points_come_back_in_order(network):
    x = cases.inner_points(VERTICES[CELLS], 1500)[0]
    np.testing.assert_allclose(cases.values(network, x), linear(x), atol=1e-13)
    np.testing.assert_allclose(network.realize(x), linear(x), atol=1e-13)


def test_numpy_lists_and_float32(network):
    x = POINTS.numpy()
    frozen = np.broadcast_to(x[0], (3, 2))
    for given in (x, x[::-1], np.asfortranarray(x), frozen, x.tolist(), POINTS.float()):
        assert network(given).dtype == torch.float64
        np.testing.assert_allclose(
            cases.values(network, given), linear(np.asarray(given)), atol=1e-13
        )
    for bad in (np.zeros((4, 3)), 1.0, "text", [[1, 2], [3]], x * 1j):
        with pytest.raises(fosls.InputError):
            network(bad)


def test_boundary_points_stay_inside_when_rounded_to_float32(network):
    x = cases.skeleton_points(VERTICES[CELLS])[0].astype(np.float32)
    assert not network.contains(x.astype(np.float64)).all()
    assert network.contains(x).all()
    for found in (cases.values(network, x), network.realize(x)):
        np.testing.assert_allclose(found, linear(x), atol=2e-6)


def test_zero_outside_and_nan_for_nan(network):
    far = [
        [5, 5],
        [-1, 0.5],
        [1e300, 0],
        [0.5, -np.inf],
        [np.inf, np.inf],
        [np.nan, 0.5],
        [9, np.nan],
    ]
    x = torch.tensor([*far, POINTS[0].tolist()], dtype=torch.float64, requires_grad=True)
    expected = np.vstack([np.zeros((5, 2)), np.full((2, 2), np.nan), linear(POINTS[:1].numpy())])
    for evaluate in (network, network.realize):
        np.testing.assert_allclose(evaluate(x).detach(), expected, rtol=1e-13)
    assert network.contains(x).tolist() == [False] * 7 + [True]
    network(x).nansum().backward()
    assert network.coefficients.grad.sum().item() == pytest.approx(2)
    assert not x.grad[:7].any()


def test_derivatives_by_points_and_coefficients(network):
    def evaluate(coefficients, x):
        return torch.func.functional_call(network, {"coefficients": coefficients}, (x,))

    coefficients = torch.from_numpy(np.sin(np.arange(2.0 * len(VERTICES)))).requires_grad_()
    arguments = (coefficients, POINTS[:3].clone().requires_grad_())
    assert torch.autograd.gradcheck(evaluate, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(evaluate, arguments, fast_mode=True)
    assert [name for name, _ in network.named_parameters()] == ["coefficients"]


def test_the_layers_follow_training(network):
    optimizer = torch.optim.LBFGS(network.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = (network(POINTS) - POINTS).square().sum()
        value.backward()
        return value

    assert abs(network.realize(POINTS) - POINTS).max() > 1
    optimizer.step(loss)
    assert abs(network.realize(POINTS) - POINTS).max() < 1e-2


def test_function_transforms(network):
    batch = POINTS[:24].reshape(2, 3, 4, 2)
    for model in (network, network.to_layers()):
        torch.testing.assert_close(
            torch.vmap(torch.vmap(model, in_dims=1))(batch), network(batch).transpose(1, 2)
        )
    slope = torch.tensor([[1, 2], [-3, 0.5]], dtype=torch.float64)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(torch.vmap(jacobian(network))(POINTS[:5]), slope.expand(5, 2, 2))
    assert not torch.func.hessian(network)(POINTS[0]).any()
    assert torch.vmap(network.contains)(POINTS).all()
    ensemble = torch.stack([network.coefficients, 2 * network.coefficients])
    both = torch.vmap(lambda c: torch.func.functional_call(network, {"coefficients": c}, POINTS))
    torch.testing.assert_close(both(ensemble)[1], 2 * network(POINTS))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("make", [cases.unstructured, cases.graded])
def test_float32_leaves_no_gaps(dim, make):
    vertices, cells = make(dim)
    double = nn.from_arrays(vertices, cells, 2 + vertices[:, 0])
    single = copy.deepcopy(double).to(torch.float32)
    x = cases.skeleton_points(vertices[cells])[0]
    for found, points in ((single(x).detach(), x), (single.realize(x[::40]), x[::40])):
        assert found.dtype == torch.float32
        np.testing.assert_allclose(found[:, 0], 2 + points[:, 0], atol=2e-5)
    # Only the coefficients were rounded: the geometry comes back whole.
    assert torch.equal(single.double().layers[0].bias, double.layers[0].bias)


def test_too_little_precision_is_reported(network):
    with pytest.raises(fosls.UnsupportedError, match="float16"):
        network.half()
    assert network(POINTS).dtype == torch.float64
    shifted = nn.from_arrays(VERTICES + 1e6, CELLS, VERTICES[:, 0])
    with pytest.warns(fosls.FoslsWarning, match="too small"):
        shifted.float()


def test_nothing_stays_on_the_cpu(network):
    # "meta" has no data, but like a GPU it refuses to mix with CPU tensors.
    for model in (network.to_layers(), network):
        model.to("meta", torch.float32)
        assert all(tensor.is_meta for tensor in (*model.parameters(), *model.buffers()))
        result = model(torch.empty(7, 3, 2, device="meta"))
        assert (result.device.type, result.shape) == ("meta", (7, 3, 2))
    with pytest.raises(fosls.InputError, match="on cpu"):
        network(POINTS)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu(network):
    expected = network(POINTS)
    for evaluate in (network.cuda(), network.realize):
        torch.testing.assert_close(evaluate(POINTS.cuda()).cpu(), expected)


def test_copies_and_state_dicts(network):
    expected = network(POINTS).detach()
    twin = copy.deepcopy(network)
    twin.coefficients.data.zero_()
    assert torch.equal(network(POINTS), expected)
    assert not twin(POINTS).any()
    stream = io.BytesIO()
    torch.save(network.state_dict(), stream)
    stream.seek(0)
    twin.load_state_dict(torch.load(stream, weights_only=True))
    assert torch.equal(twin(POINTS), expected)
    other = nn.from_arrays(2 * VERTICES, CELLS, VERTICES)
    with pytest.raises(fosls.InputError, match="another mesh"):
        other.load_state_dict(network.state_dict())


def test_inside_a_sequential(network):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), network, torch.nn.Tanh()).float()
    torch.nn.init.eye_(model[0].weight)
    torch.nn.init.zeros_(model[0].bias)
    result = model(POINTS.float())
    np.testing.assert_allclose(result.detach(), np.tanh(linear(POINTS.numpy())), atol=1e-5)
    result.sum().backward()
    assert all(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize("activations", ["mixed", "relu"])
def test_dense_sequential(activations):
    network = nn.from_arrays(VERTICES, CELLS, linear(VERTICES), activations=activations)
    state = torch.get_rng_state()
    dense = network.to_sequential()
    assert torch.equal(state, torch.get_rng_state())
    x = np.vstack([POINTS, VERTICES])
    np.testing.assert_allclose(dense(torch.from_numpy(x)).detach(), linear(x), atol=1e-12)
    assert sum(isinstance(module, torch.nn.Linear) for module in dense) == network.depth
    assert sum(int(p.count_nonzero()) for p in dense.parameters()) == network.size
    if activations == "relu":
        assert {type(module) for module in dense} == {torch.nn.Linear, torch.nn.ReLU}
    with pytest.raises(fosls.UnsupportedError, match="max_entries"):
        network.to_sequential(max_entries=1000)
