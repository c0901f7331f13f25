"""The training demos at small sizes, and convergence of training on a fine mesh."""

import runpy

from mpi4py import MPI

import pytest
import torch
from launch import ROOT
from training_cases import PLAIN

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def demo(name):
    return runpy.run_path(ROOT / "demos" / "training" / f"training_{name}.py")


def results_of(name, tmp_path, **size):
    output = MPI.COMM_WORLD.bcast(tmp_path)
    results = demo(name)["main"](output, **size)
    if MPI.COMM_WORLD.rank == 0:
        assert (output / f"training_{name}.png").stat().st_size > 10_000
    return results


@pytest.mark.parallel
def test_the_loss_tracks_the_error_at_every_step(tmp_path):
    results = results_of("loss", tmp_path, n=9, steps=8)
    assert results["estimate / minimum, preconditioned"] == pytest.approx(1, abs=1e-4)
    assert results["estimate / minimum, raw"] > 5
    # The demo integrates the true error from the exact solution.
    assert 0.91 < results["least estimate / error"] < results["greatest estimate / error"] < 1.02


@pytest.mark.parametrize("by_field", [False, True])
def test_the_steps_stay_few_on_a_graded_mesh(by_field):
    domain = fosls.l_shape(16, comm=MPI.COMM_SELF)
    for level in range(12):
        near = domain.cells(lambda x, level=level: x[0] ** 2 + x[1] ** 2 < 0.01 / 4**level)
        domain = fosls.refine(domain, near, bisections=2)
    loss = fosls.LeastSquaresLoss(PLAIN, domain)
    path = demo("loss")["train"](loss, loss.preconditioner(by_field=by_field), 10)
    assert 1 - 1e-8 < torch.sqrt(loss(path[-1])) / fosls.solve(PLAIN, domain).estimate < 1.01


def test_training_the_vertices_lowers_the_estimate(tmp_path):
    results = results_of("vertices", tmp_path, steps=8)
    assert results == pytest.approx({"corner": 1.58, "layer": 2.0}, rel=0.05)


def test_the_loss_gives_the_errors_at_unseen_parameters(tmp_path):
    results = results_of("family", tmp_path, n=6, steps=150, unseen=10)
    assert results["fall of the estimate"] > 11
    assert results["rank correlation"] > 0.95
    assert 0.97 < results["least estimate / error"] < results["greatest estimate / error"] < 1.02
