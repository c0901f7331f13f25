"""A small adaptive run from a mesh file to a network. The larger runs are in tests/verify."""

import runpy

import numpy as np
import pytest
from launch import ROOT

import dolfinx_fosls as fosls


def test_heat_sink_demo(tmp_path):
    results = runpy.run_path(f"{ROOT}/demos/adaptive_poisson.py")["main"](tmp_path, accuracy=0.03)
    assert 0.015 < results["relative error"] <= 0.03
    assert results["rate"] == pytest.approx(0.5, abs=0.05)
    assert results["largest |network - FE|"] < 1e-11
    network = fosls.nn.load(tmp_path / "adaptive_poisson.safetensors")
    assert (network.depth, network.size) == (5, results["network size"])
    # All heat from the chip, of area 3, leaves through the four fins of width 1.
    across_fins = np.column_stack([(np.arange(4)[:, None] * 2 + [0.25, 0.75]).ravel(), [4] * 8])
    assert -4 * network(across_fins)[:, 2].mean().item() == pytest.approx(3, rel=0.01)
    assert (tmp_path / "adaptive_poisson.png").stat().st_size > 50_000
