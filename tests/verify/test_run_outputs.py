"""What becomes of a run of `march`: networks, exports, the command's results and the demo."""

import json

import launch
import network_cases as cases
import numpy as np
import pytest
from prism_cases import TIMES, Case, at


def test_all_formats_run_without_fenics(tmp_path):
    pytest.importorskip("onnxruntime")
    case = Case(3, 2, fall=1)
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
