"""What becomes of a run of `march`: networks, exports, and the command's results."""

import json
import shlex
import signal
import time

import launch
import march_cases
import network_cases as cases
import numpy as np
import pytest
from network_cases import TIMES, PrismCase, assert_equals_run, at, listed

import dolfinx_fosls as fosls


def test_all_formats_run_without_fenics(tmp_path):
    pytest.importorskip("onnxruntime")
    case = PrismCase(3, 2, fall=1)
    network = case.network
    odd = [[9, 0.5, 0.5, 0.5], [np.nan, 0.5, 0.5, 0.5], [0.1, 9, 0, 0], [np.inf, 0, 0, 0]]
    skeleton = cases.skeleton_points(case.corners)[0]
    points = np.vstack([odd, case.points(), *(at(t, skeleton) for t in TIMES)])
    np.savez(tmp_path / "data.npz", points=points, values=cases.values(network, points))
    for suffix in ("safetensors", "pt2", "onnx"):
        network.save(tmp_path / f"u.{suffix}")
    script = """
import sys; sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "basix", "ufl"]))
import numpy as np, onnxruntime, torch
program, session = torch.export.load("u.pt2").module(), onnxruntime.InferenceSession("u.onnx")
assert "dolfinx_fosls" not in sys.modules
import dolfinx_fosls as fosls
net, data = fosls.nn.load("u.safetensors"), np.load("data.npz")
for part in (slice(None), slice(0), slice(1), slice(9, 10)):
    x = data["points"][part]
    found = [model(torch.from_numpy(x)).detach().numpy() for model in (net, program)]
    for values in (*found, session.run(["values"], {"points": x})[0]):
        np.testing.assert_allclose(values, data["values"][part], atol=1e-6, rtol=0, strict=True)
print(session.get_modelmeta().custom_metadata_map["fields"])
"""
    run = launch.run("-c", script, cwd=tmp_path)
    assert json.loads(run.stdout) == {"u": [0, 1], "sigma": [1, 4]}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "dim", "degree"), [("heat", 3, 2), ("wave", 3, 1), ("wave", 2, 3)]
)
def test_the_network_equals_the_run(kind, dim, degree):
    v = march_cases.bump
    problem = fosls.Parabolic(u0=v) if kind == "heat" else fosls.Wave(v0=v)
    domain = fosls.box(2) if dim == 3 else fosls.rectangle(2)
    run = fosls.march(problem, domain, T=0.2, degree=degree, steps=[0, 0.02, 0.15, 0.2])
    network = fosls.to_torch(run)
    assert_equals_run(network, run)
    points = np.random.default_rng(0).random((20, dim + 1)) * np.r_[0.2, np.ones(dim)]
    literal = cases.multiply_out(network.layers, points)
    assert abs(literal - cases.values(network, points)).max() < 1e-11


def command(line):
    return "-m", "dolfinx_fosls.cli", *shlex.split(line)


def test_an_interrupted_command_resumes_on_two_ranks(tmp_path):
    line = (
        "solve parabolic --domain box --n 1 --f 2 --u0 x --dirichlet 2*t+x --steps 500 "
        "--frames 20 --checkpoint run --resume"
    )
    process, series = launch.start(*command(line), cwd=tmp_path), tmp_path / "output/unfinished"
    deadline = time.monotonic() + 200
    while not (series / "fields_steps/000003.vtu").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    assert process.returncode == 130
    assert 3 <= len(listed(series / "fields.pvd")) < 21
    first = (series / "fields_steps/000000.vtu").stat().st_mtime_ns

    launch.run(*command(line), ranks=2, cwd=tmp_path)
    assert listed(tmp_path / "output/fields.pvd") == pytest.approx(np.linspace(0, 1, 21))
    assert (tmp_path / "output/fields_steps/000000.vtu").stat().st_mtime_ns == first
    assert (tmp_path / "output/solution.png").stat().st_size > 10_000
    network = fosls.nn.load(tmp_path / "output/model.safetensors")
    points = np.random.default_rng(0).random((500, 4))
    np.testing.assert_allclose(cases.values(network, points)[:, 0], points[:, :2] @ [2, 1])


def test_a_steady_state_cools_down_to_an_accuracy(tmp_path):
    mode = "sin(pi*x)*sin(pi*y)"
    for line in [
        f"solve poisson --f 2*pi^2*{mode} --degree 3 -o steady --no-picture",
        "solve parabolic --domain rectangle --n 2 --march --earlier U=steady --u0 U --T 0.1 "
        "--degree 2 --accuracy 2% --no-picture",
    ]:
        launch.run(*command(line), cwd=tmp_path)
    report = json.loads((tmp_path / "output/report.json").read_text())
    assert report["converged"] and report["num_cells"] > 8
    assert len(list((tmp_path / "output/fields_steps").iterdir())) == report["march"]["steps"] + 1
    found = fosls.nn.load(tmp_path / "output/model.safetensors")([0.05, 0.5, 0.5])[0].item()
    assert found == pytest.approx(np.exp(-0.1 * np.pi**2), rel=0.01)
