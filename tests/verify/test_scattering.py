"""Complex waves, against series and plane waves."""

import runpy

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from galerkin import integral
from hard_cases import without
from launch import ROOT
from scipy.special import h1vp, h2vp, hankel1, hankel2, jv, jvp

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def letting_in(wave, k, domain, on=None):
    normal = ufl.FacetNormal(domain.mesh)
    return fosls.Absorbing(lambda x: ufl.dot(ufl.grad(wave(x)), normal) - 1j * k * wave(x), on)


def hard_cylinder(r, angle, k=3.0, far=3.0):
    """The whole wave around a rigid cylinder of radius 1, inside an absorbing circle."""
    n, z = np.arange(-25, 26)[:, None], k * far
    echo = -(h1vp(n, z) - 1j * hankel1(n, z)) / (h2vp(n, z) - 1j * hankel2(n, z))
    scattered = (hankel1(n, k * r) + echo * hankel2(n, k * r)) / (h1vp(n, k) + echo * h2vp(n, k))
    return (1j**n * (jv(n, k * r) - jvp(n, k) * scattered) * np.exp(1j * n * angle)).sum(axis=0)


def holed_disc(radius):
    def move(points):
        centred = (points - 3)[:, :2]
        factor = np.abs(centred).max(axis=1) / np.maximum(np.hypot(*centred.T), 1e-9)
        return radius * centred * factor[:, None]

    return without((12, 12), (6, 6), lambda x: np.maximum(abs(x[0] - 3), abs(x[1] - 3)) < 1, move)()


@pytest.mark.parametrize("radius", [0.002, pytest.param(50.0, marks=pytest.mark.parallel)])
def test_a_rigid_cylinder_scatters_a_plane_wave(radius):
    k, outer = 3 / radius, lambda x: np.hypot(x[0], x[1]) > 2.8 * radius
    domain = holed_disc(radius).follow(outer, lambda x: 3 * radius * x / np.hypot(x[0], x[1]))
    domain = domain.follow(lambda x: ~outer(x), lambda x: radius * x / np.hypot(x[0], x[1]))
    bcs = [letting_in(lambda x: ufl.exp(1j * k * x[0]), k, domain, outer)]
    run = fosls.adapt(fosls.Helmholtz(0, k, bcs=bcs), domain, degree=2, accuracy=0.03)
    r, angle = np.random.default_rng(0).uniform((1, 0), (2.9, 2 * np.pi), (500, 2)).T
    points = radius * np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    found = fosls.to_torch(run.solution["u"])(points).detach().numpy() @ (1, 1j)
    assert run.converged
    assert np.abs(found - hard_cylinder(r, angle)).max() < 0.02


def plane_wave(k, domain, degree, solver="direct"):
    """The solution with each kind of condition, and its true relative error."""
    direction = np.array([0.6, 0.8] if domain.dim == 2 else [0.6, 0.48, 0.64])

    def wave(x):
        return ufl.exp(1j * k * ufl.dot(ufl.as_vector(direction), x))

    def numeric(x):
        return np.exp(1j * k * (direction @ x[: domain.dim]))

    bcs = [
        fosls.Dirichlet({"left": numeric}),
        fosls.Neumann(lambda x: 1j * k * np.outer(direction, numeric(x)), "bottom"),
        letting_in(wave, k, domain, sorted(set(domain.facet_names) - {"left", "bottom"})),
    ]
    solution = fosls.solve(fosls.Helmholtz(0, k, bcs=bcs), domain, degree, solver)
    exact = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", degree + 2, (2,))))
    exact.interpolate(lambda x: [numeric(x).real, numeric(x).imag])
    mass = fem.Constant(domain.mesh, abs(k) ** 2)
    error, size = (
        integral(domain, (ufl.grad(u) ** 2 + mass * u**2) * ufl.dx)
        for u in (solution["u"] - exact, exact)
    )
    return solution, (error / size) ** 0.5


@pytest.mark.parametrize(("k", "n"), [(0.5, 4), (20.0, 16), (40.0, 40), (20 + 5j, 16)])
def test_relative_error_is_true_from_long_waves_to_short_and_damped_ones(k, n):
    solution, error = plane_wave(k, fosls.rectangle(n), 2)
    assert error < 0.12
    assert 0.7 < solution.relative_error / error < 1.5


@pytest.mark.parallel
def test_the_iteration_and_the_loss_agree_with_the_direct_solver():
    domain = fosls.rectangle(8)
    (direct, error), (_, other) = (
        plane_wave(4 + 1j, domain, 2, s) for s in ("direct", "iterative")
    )
    assert other == pytest.approx(error, rel=1e-3)
    loss = fosls.LeastSquaresLoss(direct.problem, domain, 2)
    assert loss(loss.from_solution(direct)).item() == pytest.approx(direct.estimate**2, rel=1e-8)


def test_the_demo(tmp_path):
    output = MPI.COMM_WORLD.bcast(tmp_path)
    results = runpy.run_path(f"{ROOT}/demos/scattering.py")["main"](output, accuracy=0.03)
    assert results["largest error"] < 0.02
