"""Adaptive runs on a disc: the error figures, checkpoints and networks."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
from curved_cases import ball, sphere
from mesh_checks import WORLD, all_corners

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import read_checkpoint

POISSON = fosls.Poisson(f=4.0)


def disc(comm=WORLD, radius=1.0):
    return ball(2, comm=comm).follow(None, sphere(radius))


def test_the_error_is_that_on_the_true_disc():
    run = fosls.adapt(POISSON, disc(), degree=2, accuracy=0.03)
    assert run.converged
    assert run.solution.error_bound is None
    u = run.solution["u"]
    exact = 1 - (u.function_space.tabulate_dof_coordinates() ** 2).sum(axis=1)
    assert u.x.array == pytest.approx(exact, abs=0.015)


@pytest.mark.parallel
@pytest.mark.parametrize("levels", [1, 2])
def test_a_run_resumes_with_the_shape_that_is_passed_again(tmp_path, levels):
    path = WORLD.bcast(tmp_path / "run.safetensors")
    expected = fosls.adapt(POISSON, disc(MPI.COMM_SELF), max_levels=3)
    first = fosls.adapt(POISSON, disc(), max_levels=levels, checkpoint=path).solution.domain
    with pytest.warns(fosls.FoslsWarning, match="away"):
        others = [ball(2), ball(2, second_order=True), disc(radius=1.1)]
    for other in others:
        with pytest.raises(fosls.InputError, match="another curved shape"):
            fosls.adapt(POISSON, other, max_levels=3, checkpoint=path, resume=True)
    # Without the function, it follows the stored parabolas.
    stored, true = fosls.refine(read_checkpoint(path).domain), fosls.refine(first)
    assert all_corners(stored) == pytest.approx(all_corners(true), abs=1e-3)

    run = fosls.adapt(POISSON, disc(), max_levels=3, checkpoint=path, resume=True)
    found, wanted = (all_corners(r.solution.domain) for r in (run, expected))
    assert found == pytest.approx(wanted, abs=1e-14)
    assert run.solution.relative_error == pytest.approx(expected.solution.relative_error)


def test_networks_are_exact_on_each_level_and_grow_to_the_next():
    coarse = fosls.solve(POISSON, fosls.refine(disc(), bisections=2), 2)
    finer = fosls.refine(coarse.domain, bisections=2)
    network = fosls.to_torch(coarse["u"])
    grown = fosls.grow(network, finer)
    centres = all_corners(finer).mean(axis=1)
    u = fosls.solve(POISSON, finer, 2)["u"]
    expected = u.eval(np.pad(centres, ((0, 0), (0, 1))), np.arange(len(centres)))
    points = torch.from_numpy(centres)
    assert fosls.to_torch(u)(points).detach().numpy() == pytest.approx(expected, abs=1e-13)
    assert grown(points).detach().numpy() == pytest.approx(expected, abs=0.04)
    inside = points[points.norm(dim=1) < 0.5]
    assert torch.allclose(grown(inside), network(inside), rtol=0, atol=1e-13)
    for other in (disc(), fosls.refine(ball(2, radius=9).follow(None, sphere(9)), bisections=4)):
        with pytest.raises(fosls.MeshError, match="does not refine"):
            fosls.grow(network, other)
