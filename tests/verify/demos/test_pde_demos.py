"""Each PDE's demo gives the right numbers, a picture and a network."""

import runpy

from mpi4py import MPI

import pytest
from launch import ROOT

import dolfinx_fosls as fosls

# Demo: a small size or a low accuracy, then a result with its true value and the tolerance there.
DEMOS = {
    "helmholtz": ({"accuracy": 0.01}, "largest error", 0, 0.005),
    "elasticity": ({"accuracy": 0.01}, "deflection", 23.97, 0.03),
    "maxwell": ({"n": 2}, "root mean square error", 0, 0.07),
    "stokes": ({"accuracy": 0.05}, "outflow", 1, 1e-4),
    "heat": ({"max_dofs": 3000}, "largest error after t = 0.1", 0, 0.02),
    # Galerkin's method with Crank-Nicolson steps gives 527.7 on 7,680 cells of degree 2.
    "quenching": ({"accuracy": 0.2, "animate": False}, "core after 30 s, in C", 527.7, 5),
    "wave": ({"accuracy": 0.05}, "largest error", 0, 0.025),
    "optimal_control": ({"accuracy": 0.05}, "cost", 0.03976, 0.0001),
    "own_pde": ({"n": 16}, "u(0, 1/2)", 0.20788, 0.002),
}
# Two stand for all: test_invariance.py compares each PDE across ranks.
PARALLEL = ("wave", "own_pde")


@pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n in PARALLEL)) for n in DEMOS]
)
def test_demo(name, tmp_path):
    size, result, truth, tolerance = DEMOS[name]
    output = MPI.COMM_WORLD.bcast(tmp_path)
    results = runpy.run_path(f"{ROOT}/demos/{name}.py")["main"](output, **size)
    assert results[result] == pytest.approx(truth, abs=tolerance)
    if "accuracy" in size:
        assert size["accuracy"] / 5 < results["relative error"] <= size["accuracy"]
    if MPI.COMM_WORLD.rank == 0:
        assert (output / f"{name}.png").stat().st_size > 10_000
        assert fosls.nn.load(output / f"{name}.safetensors").size > 1000
