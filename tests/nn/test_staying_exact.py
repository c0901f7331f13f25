"""Under torch's precision settings, tracers and compilers a model is right, or it refuses."""

import io

import network_cases as cases
import numpy as np
import onnxruntime
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import dolfinx_fosls as fosls
from dolfinx_fosls import nn

VERTICES, CELLS = cases.unstructured(2, 4)
POINTS = torch.from_numpy(cases.inner_points(VERTICES[CELLS])[0])
SKELETON = torch.from_numpy(cases.skeleton_points(VERTICES[CELLS])[0])
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def exact(x):
    return (300 + x[:, :1] - 2 * x[:, 1:]).double()


def linear_network(**options):
    return nn.from_arrays(VERTICES, CELLS, exact(torch.from_numpy(VERTICES)).numpy(), **options)


@pytest.fixture(scope="module")
def loss():
    problem = fosls.Poisson(f=1.0, bcs=[fosls.Dirichlet(300.7)])
    return fosls.LeastSquaresLoss(problem, fosls.rectangle(3))


class RoundedProducts(TorchDispatchMode):
    """What TF32 and the matmul precision "medium" do on hardware that has them."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        dense = all(a.layout == torch.strided for a in args if isinstance(a, torch.Tensor))
        if function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "mv") and dense:
            args = [a.bfloat16().float() if a.dtype == torch.float32 else a for a in args]
        return function(*args, **(kwargs or {}))


SETTINGS = {
    "bfloat16": lambda: torch.autocast("cpu", dtype=torch.bfloat16),
    "float16": lambda: torch.autocast("cpu", dtype=torch.float16),
    "rounded products": RoundedProducts,
}


def exported(network):
    return torch.export.export(network, (POINTS.float(),)).module()


FORMS = {
    "call": lambda network: network,
    "realize": lambda network: network.realize,
    "layers": lambda network: network.to_layers(),
    "sequential": lambda network: network.to_sequential(),
    "exported": exported,
    "basis": lambda network: (
        lambda x: (nn.from_arrays(VERTICES, CELLS).float()(x) * network.coefficients).sum(1, True)
    ),
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("either_path")
def test_values_and_gradients_under_reduced_precision(setting, form):
    model, x = FORMS[form](linear_network().float()), POINTS.float().requires_grad_()
    with SETTINGS[setting]():
        values = model(x)
        (gradient,) = torch.autograd.grad(values.sum(), x)
    assert values.dtype == torch.float32
    assert (values - exact(POINTS)).abs().max() < 1e-3
    assert (gradient - torch.tensor([1, -2])).abs().max() < 1e-2


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.usefixtures("either_path")
def test_the_loss_under_reduced_precision(loss, setting):
    layer = loss.preconditioner()
    single = nn.Loss(loss._functional).float()
    c = torch.sin(torch.arange(2.0 * loss.num_coefficients)).reshape(2, -1).requires_grad_()

    def results(loss):
        values = loss(c), loss.per_cell(c), loss.expand(c), loss(layer(c))
        gradients = torch.autograd.grad(values[0].sum() + values[1].sum(), c, create_graph=True)
        return [x.double() for x in (*values, *gradients)]

    with SETTINGS[setting]():
        found = results(single)
    for ours, wanted in zip(found, results(loss), strict=True):
        assert (ours - wanted).abs().max() < 1e-5 * wanted.abs().max()


def test_half_precision_is_refused_or_reported(loss):
    for convert in (torch.nn.Module.half, torch.nn.Module.bfloat16):
        with pytest.raises(fosls.UnsupportedError, match="float16"):
            convert(torch.nn.Sequential(linear_network()))
        with pytest.raises(fosls.UnsupportedError, match="float16"):
            convert(nn.Loss(loss._functional))(torch.zeros(loss.num_coefficients))
        with pytest.warns(fosls.FoslsWarning, match="rounds the weights"):
            convert(linear_network().to_layers())


def legacy_onnx(model, x):
    file = io.BytesIO()
    options = {"input_names": ["x"], "dynamic_axes": {"x": [0]}, "dynamo": False}
    torch.onnx.export(model, (x,), file, **options)
    session = onnxruntime.InferenceSession(file.getvalue())
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


@pytest.mark.parametrize("record", [torch.jit.trace, legacy_onnx, lambda m, _: torch.jit.script(m)])
@pytest.mark.filterwarnings("ignore:No names were found")
def test_torchscript_is_refused_with_the_way_that_works(loss, record):
    c = torch.zeros(1, loss.num_coefficients, dtype=torch.float64)
    if record not in (torch.jit.trace, legacy_onnx):
        for model in (linear_network().to_layers(), linear_network().to_sequential()):
            with pytest.raises(fosls.UnsupportedError, match=r"\.save\("):
                record(model, POINTS)
    for model, x in [
        (linear_network(), POINTS),
        (torch.nn.Sequential(torch.nn.Identity(), linear_network()), POINTS),
        (nn.from_arrays(VERTICES, CELLS), POINTS),
        (loss, c),
        (loss.preconditioner(), c),
    ]:
        with pytest.raises(fosls.UnsupportedError, match=r"\.save\("):
            record(model, x)


@pytest.mark.parametrize("record", [torch.jit.trace, legacy_onnx])
@pytest.mark.parametrize("form", ["layers", "sequential"])
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:No names were found")
def test_literal_layers_can_be_traced(monkeypatch, record, form):
    monkeypatch.setattr(nn.network, "_CHUNK_ENTRIES", 1)
    model = record(FORMS[form](linear_network()), POINTS[:3])
    torch.testing.assert_close(model(SKELETON), exact(SKELETON))


RECORDERS = {
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "compile": lambda model, x: torch.compile(model, backend="aot_eager", fullgraph=True),
}


@pytest.mark.parametrize("name", RECORDERS)
def test_recorded_graphs_hold_for_other_points(name):
    # In float32, so that rounding puts some of the points just outside.
    x, network = SKELETON.float(), linear_network()
    assert not network.contains(x.double()).all()
    torch.compiler.reset()
    model = RECORDERS[name](network, torch.full_like(x, 9.0))
    torch.testing.assert_close(model(x), exact(x.double()))


@pytest.mark.parametrize("name", RECORDERS)
def test_recorded_layers_hold_for_other_points(name):
    torch.compiler.reset()
    model = RECORDERS[name](linear_network().to_layers(), 0 * SKELETON)
    torch.testing.assert_close(model(SKELETON), exact(SKELETON))


def test_the_loss_may_be_compiled_but_not_exported(loss):
    model = torch.nn.Sequential(loss.preconditioner(), loss)
    compiled = torch.compile(model, backend="aot_eager")
    for z in torch.from_numpy(np.random.default_rng(0).normal(size=(2, loss.num_coefficients))):
        z.requires_grad_()
        found, expected = ((y, *torch.autograd.grad(y, z)) for y in (compiled(z), model(z)))
        torch.testing.assert_close(found, expected)
    for part in model:
        with pytest.raises(fosls.UnsupportedError, match=r"\.save\("):
            torch.export.export(part, (z,))
