"""Saved and exported networks, read back in processes that lack what wrote them."""

import json

import launch
import network_cases as cases
import numpy as np
import pytest
import safetensors
import safetensors.numpy
import torch

import dolfinx_fosls as fosls
from dolfinx_fosls import nn

VERTICES, CELLS = cases.unstructured(2)
BLOCK = "import sys; sys.modules.update(dict.fromkeys({!r}))\n"


@pytest.fixture
def network():
    result = nn.from_arrays(VERTICES, CELLS, np.sin(VERTICES))
    result.metadata = {"estimate": np.float32(0.25), "error_bound": None}
    return result


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A folder with points and values of three fields on a graded mesh, and their network."""
    folder = tmp_path_factory.mktemp("exported")
    mesh = cases.make_mesh(*cases.graded(2, 1e-4, centre=0.1))
    spaces = {"u": ("P", 2), "sigma": ("RT", 1), "e": ("N1curl", 1)}
    network = fosls.to_torch({name: cases.random_function(mesh, s) for name, s in spaces.items()})
    network.metadata["estimate"] = 0.5
    assert network.locator.index.tree.levels > 1
    corners = cases.corners_of(mesh)
    odd = [[7, 7], [np.nan, 0], [np.inf, 0], [-1e300, 0]]
    points = np.vstack([odd, cases.inner_points(corners)[0], cases.skeleton_points(corners)[0]])
    np.savez(folder / "data.npz", points=points, values=cases.values(network, points))
    return folder, network


COMPARE = """
data = np.load("data.npz")
points, values = data["points"], data["values"]
for part in (slice(None), slice(0), slice(1), slice(4), slice(9, 10)):
    found = evaluate(points[part])
    assert found.shape == values[part].shape
    np.testing.assert_allclose(found, values[part], rtol=1e-12, atol=1e-12)
"""
FIELDS = {"u": [0, 1], "sigma": [1, 3], "e": [3, 5]}


def test_a_fresh_process_loads_without_fenics_and_keeps_torch_as_it_is(exported):
    folder, network = exported
    network.save(folder / "u.safetensors")
    script = """
import resource, numpy as np, torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            torch.get_rng_state().tolist(), torch.are_deterministic_algorithms_enabled(),
            torch.sparse.check_sparse_tensor_invariants.is_enabled())
before = state()
import dolfinx_fosls as fosls
net = fosls.nn.load("u.safetensors")
evaluate = lambda x: net(x).detach().numpy()
assert net.fields["sigma"] == slice(1, 3) and net.metadata == {"estimate": 0.5}
many = np.random.default_rng(0).random((20000, 2))
net.realize(many[:2000])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
net.realize(many)
grown = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak)
assert grown < 8 * len(many) * max(layer.out_features for layer in net.layers)
assert state() == before
"""
    blocked = BLOCK.format(["dolfinx", "mpi4py", "petsc4py", "basix", "ufl"])
    launch.run("-W", "error::UserWarning", "-c", blocked + script + COMPARE, cwd=folder)


def test_pt2_runs_in_plain_torch(exported):
    folder, network = exported
    network.save(folder / "u.pt2")
    script = """
import numpy as np, torch
extra = {"fosls.json": ""}
model = torch.export.load("u.pt2", extra_files=extra).module()
evaluate = lambda x: model(torch.from_numpy(x)).detach().numpy()
print(extra["fosls.json"])
"""
    run = launch.run("-c", BLOCK.format(["dolfinx_fosls"]) + script + COMPARE, cwd=folder)
    header = json.loads(run.stdout)
    assert (header["fields"], header["metadata"]) == (FIELDS, {"estimate": 0.5})
    assert str(launch.ROOT).encode() not in (folder / "u.pt2").read_bytes()


def test_onnx_runs_in_onnx_runtime(exported):
    pytest.importorskip("onnxruntime")
    folder, network = exported
    network.save(folder / "u.onnx")
    script = """
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession("u.onnx")
evaluate = lambda x: session.run(["values"], {"points": x})[0]
print(session.get_modelmeta().custom_metadata_map["fields"])
"""
    run = launch.run("-c", BLOCK.format(["dolfinx_fosls", "torch"]) + script + COMPARE, cwd=folder)
    assert json.loads(run.stdout) == FIELDS


def every_kind(network):
    basis = fosls.basis_network(fosls.Poisson(f=1.0), cases.make_mesh(VERTICES, CELLS), 2)
    solid = cases.make_mesh(*cases.unstructured(3, 1))
    relu = nn.from_arrays(VERTICES, CELLS, VERTICES, activations="relu")
    return [
        network,
        network.to_layers(),
        (network * 1).float(),
        relu,
        relu.to_layers().float(),
        nn.from_arrays(VERTICES, CELLS, CELLS, "P0", almost_everywhere=True),
        basis,
        basis.to_layers(),
        basis.combine(np.sin(np.arange(basis.num_functions))),
        fosls.to_torch(cases.random_function(solid, ("N2curl", 3))),
    ]


def test_every_kind_comes_back_as_it_was(network, tmp_path):
    for saved in every_kind(network):
        saved.save(tmp_path / "new" / "u.safetensors")
        loaded = nn.load(tmp_path / "new" / "u.safetensors")
        for fact in ("__class__", "depth", "size", "fields", "metadata"):
            assert getattr(loaded, fact) == getattr(saved, fact)
        x = np.random.default_rng(0).random((50, saved.in_features))
        assert loaded(x).dtype == saved(x).dtype
        assert torch.equal(loaded(x), saved(x))
    assert len(list((tmp_path / "new").iterdir())) == 1


def test_every_kind_exports_to_onnx(network, tmp_path):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    for saved in every_kind(network):
        saved.save(tmp_path / "u.onnx")
        onnx.checker.check_model(tmp_path / "u.onnx", full_check=True)
        session = runtime.InferenceSession(tmp_path / "u.onnx")
        x = np.random.default_rng(0).random((50, saved.in_features))
        x[0, 0] = np.nan
        exact = cases.values(saved, x)
        allowed = 100 * np.finfo(exact.dtype).eps * np.nanmax(abs(exact))
        for n in (50, 0):
            (found,) = session.run(None, {"points": x[:n].astype(exact.dtype)})
            np.testing.assert_allclose(found, exact[:n], rtol=0, atol=allowed, strict=True)


def test_bad_files_get_clear_errors(network, tmp_path):
    good, bad = tmp_path / "good.safetensors", tmp_path / "bad.safetensors"
    network.save(good)
    content, arrays = good.read_bytes(), safetensors.numpy.load_file(good)
    with safetensors.safe_open(good, "numpy") as file:
        header = file.metadata()
    for word, data in [
        ("truncated", b""),
        ("truncated", content[:40]),
        ("truncated", content[:-1]),
        ("not a safetensors", b"$MeshFormat\n4.1 0 8\n"),
        ("damaged", content[:-1] + bytes([content[-1] ^ 1])),
        ("not a network", safetensors.numpy.save({"weight": np.ones(3)})),
        ("version 3", safetensors.numpy.save(arrays, header | {"format_version": "3"})),
    ]:
        bad.write_bytes(data)
        with pytest.raises(fosls.FileError, match=word):
            nn.load(bad)
    for word, path in [
        ("cannot read", "none.safetensors"),
        ("cannot read", ""),
        ("export", "u.pt2"),
    ]:
        with pytest.raises(fosls.FileError, match=word):
            nn.load(tmp_path / path)


def test_a_failed_save_leaves_the_old_file(network, tmp_path):
    path = tmp_path / "u.safetensors"
    network.save(path)
    with pytest.raises(fosls.InputError, match="suffix"):
        network.save(tmp_path / "u.pth")
    with pytest.raises(fosls.FileError, match="cannot write"):
        network.save(path / "below_a_file.safetensors")
    network.metadata["odd"] = object()
    with pytest.raises(fosls.InputError, match="JSON"):
        network.save(path)
    assert nn.load(path).metadata == {"estimate": 0.25, "error_bound": None}
    assert list(tmp_path.iterdir()) == [path]
