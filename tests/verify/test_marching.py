"""`march` against exact solutions and published values, over long times and in 3+1."""

import gc
import json
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import launch
import numpy as np
import pytest
import ufl
from curved_cases import ball, sphere
from march_cases import (
    Probe,
    bump,
    check_polynomial,
    heat_error,
    heat_with,
    standing_wave,
    wave_error,
    wave_with,
)
from scipy.special import jn_zeros

import dolfinx_fosls as fosls
from dolfinx_fosls.marching.algebra import solver
from dolfinx_fosls.marching.algebra.matrices import SlabMatrix

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


def is_honest(run, error):
    return 1 / 3 < run.relative_error / error < 3


def decaying(x):
    return ufl.exp(-(len(x) - 1) * np.pi**2 * x[0]) * bump(x)


def driven(x):
    return ufl.sin(6 * x[0]) * bump(x) + ufl.cos(5 * x[0] + x[1])


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("pde", ["heat", "wave"])
def test_a_polynomial_in_3_plus_1_is_found_exactly(pde, degree):
    check_polynomial(pde, 3, degree)


@pytest.mark.parametrize(("degree", "n"), [(1, 4), (2, 3), (3, 2)])
@pytest.mark.parametrize("pde", ["heat", "wave"])
def test_the_order_in_3_plus_1_is_the_degree(pde, degree, n):
    (v, sigma, _), figures = standing_wave(3), []
    problem, end = (fosls.Parabolic(u0=bump), 0.03) if pde == "heat" else (fosls.Wave(v0=v), 0.3)
    for halving in (1, 2):
        run = fosls.march(problem, fosls.box(n * halving), T=end, degree=degree, steps=2 * halving)
        error = heat_error(run, decaying) if pde == "heat" else wave_error(run, v, sigma)
        assert is_honest(run, error)
        figures.append([error, run.estimate])
    assert (np.log2(np.divide(*figures)) > [degree - 0.25, degree - 0.4]).all()


def test_the_estimate_is_the_functional():
    run = fosls.march(
        fosls.Parabolic(f=lambda x: x[0] * x[1], u0=1.0, a=0.3, c=0.5, capacity=2.0),
        fosls.l_shape(2),
        T=0.6,
        degree=2,
        steps=3,
    )
    probe, weight = Probe(run), 1 / (2.0 / 0.2 + 0.5)
    functional = 2.0 * probe.integral((probe(0)[0] - 1) ** 2)
    for time, share in probe.in_time():
        u, gradient, sigma, divergence = probe(time)
        rate = (probe(time + 1e-3)[0] - probe(time - 1e-3)[0]) / 2e-3  # Exact for a parabola.
        balance = 2.0 * rate + divergence + 0.5 * u - time * probe.x[0]
        functional += share * probe.integral(weight * balance**2)
        functional += share * probe.integral((sigma + 0.3 * gradient) ** 2 / 0.3)
    assert run.estimate**2 == pytest.approx(functional, rel=1e-6)


def test_a_standing_wave_keeps_its_amplitude_for_20_periods():
    """16 cells and 16 steps to a wavelength, between two hard walls."""
    v, sigma, period = standing_wave(2, axes=[1])
    problem = fosls.Wave(v0=v, bcs=[fosls.Dirichlet(0, ["left", "right"])])
    domain = fosls.rectangle((8, 2), upper=(1, 0.25))
    run = fosls.march(problem, domain, T=20 * period, degree=2, steps=320, keep=7)
    probe = Probe(run)
    assert 0.99 < np.sqrt(8 * probe.integral(probe(20 * period)[0] ** 2)) < 1
    assert is_honest(run, wave_error(run, v, sigma))


def t3_series(time, x):
    rate, length, frequency = 35 / (7200 * 440.5), 0.1, np.pi / 40
    wavenumber, modes = np.sqrt(1j * frequency / rate), np.arange(1, 200) * np.pi / length
    periodic = (
        np.sinh(wavenumber * x) / np.sinh(wavenumber * length) * np.exp(1j * frequency * time)
    )
    at_start = (-2 * modes * np.cos(modes * length) / length / (wavenumber**2 + modes**2)).imag
    return 100 * (periodic.imag - at_start * np.sin(modes * x) @ np.exp(-rate * modes**2 * time))


T3 = fosls.Parabolic(
    a=35,
    capacity=7200 * 440.5,
    bcs=[
        fosls.Dirichlet(0, "left"),
        fosls.Dirichlet(lambda x: 100 * ufl.sin(np.pi * x[0] / 40), "right"),
    ],
)


@pytest.mark.parametrize(("degree", "cells", "step"), [(1, 40, 4 / 3), (2, 20, 8.0)])
def test_nafems_t3_holds_for_40_periods(degree, cells, step):
    assert t3_series(32, 0.08) == pytest.approx(36.6, abs=0.01)
    found = {}

    def watch(slab):
        if round(slab.end) in (32, 112, 3232):
            at_nodes = slab.spaces["u"].tabulate_dof_coordinates()[:, 0]
            found[slab.end] = slab.values["u"][-1, np.isclose(at_nodes, 0.08)]

    domain = fosls.rectangle((cells, 1), upper=(0.1, 0.1 / cells))
    fosls.march(T3, domain, T=3232, degree=degree, steps=round(3232 / step), keep=0, on_slab=watch)
    assert len(found) == 3
    for time, values in found.items():
        assert values.mean() == pytest.approx(t3_series(time, 0.08), rel=0.005)


@pytest.mark.parametrize(
    ("degree", "n", "steps", "most"), [(1, 24, 30, 0.25), (2, 16, 20, 0.025), (3, 10, 10, 0.015)]
)
def test_a_puff_is_carried_along_with_little_diffusion(degree, n, steps, most):
    def puff(x):
        width = 0.08**2 + 2e-4 * x[0]
        return (
            0.08**2 / width * ufl.exp(-((x[1] - 0.4 - x[0]) ** 2 + (x[2] - 0.4) ** 2) / 2 / width)
        )

    problem = fosls.Parabolic(u0=puff, a=1e-4, b=(1, 0), bcs=[fosls.Dirichlet(0, "left")])
    domain = fosls.rectangle((2 * n, n), upper=(1.6, 0.8))
    run = fosls.march(problem, domain, T=0.8, degree=degree, steps=steps)
    error = heat_error(run, puff, a=1e-4)
    assert error < most
    assert is_honest(run, error)


@pytest.mark.parametrize(
    ("degree", "n", "steps"),
    [(1, 6, 40), (1, 24, 6), (2, 3, 20), (2, 12, 3), (3, 2, 12), (3, 8, 2)],
)
@pytest.mark.parametrize("pde", ["heat", "wave"])
def test_relative_error_is_true_whether_space_or_time_limits_it(pde, degree, n, steps):
    def conduction(x):
        return 1 + x[0] * x[1]

    def v(x):
        return ufl.sin(6 * (x[0] - 0.8 * x[1] - 0.6 * x[2]))

    def sigma(x):
        return -ufl.as_vector([0.8, 0.6]) * v(x)

    problem = heat_with(driven, conduction) if pde == "heat" else wave_with(v, sigma)
    run = fosls.march(problem, fosls.rectangle(n), T=1, degree=degree, steps=steps)
    error = heat_error(run, driven, conduction) if pde == "heat" else wave_error(run, v, sigma)
    assert is_honest(run, error)
    assert (run.time_error > run.space_error) == (n > steps)


@pytest.mark.parametrize("duration", [10, 1e7])
@pytest.mark.parametrize("h", [None, 5.0, 5e4])
def test_copper_and_foam_keep_the_heat_balance(h, duration):
    """What comes in on the left is stored, or leaves through the film on the right."""
    copper, foam = (lambda x: x[1] < 0.05), (lambda x: x[1] > 0.05)
    bcs = [fosls.Neumann(1e3, "left"), *([fosls.Robin(h, 300.0, "right")] if h else [])]
    problem = fosls.Parabolic(
        u0=300.0, a={copper: 400.0, foam: 0.03}, capacity={copper: 4e6, foam: 1e3}, bcs=bcs
    )
    domain = fosls.rectangle((10, 2), upper=(0.1, 0.02))
    run = fosls.march(problem, domain, T=duration, degree=2, steps=20)
    probe = Probe(run)
    stored = probe.integral(np.where(probe.x[0] < 0.05, 4e6, 1e3) * (probe(duration)[0] - 300))
    outflow = sum(share * probe.integral(probe(time)[3]) for time, share in probe.in_time())
    assert abs(stored + outflow) < (1e-4 if h else 1e-6) * 20 * duration
    if h is None or duration == 10:
        assert stored == pytest.approx(20 * duration, rel=1e-4)
    else:
        steady = 300 + 1e3 * (1 / h + 0.05 / 0.03 + 0.05 / 400)
        assert run.at(duration)["u"].x.array.max() == pytest.approx(steady, rel=1e-4)


def laser(x):
    return ufl.exp(-30 * ((x[1] - 0.3 - 0.4 * x[0] / (1 + x[0])) ** 2 + (x[2] - 0.5) ** 2))


WALLS = [fosls.Robin(1.0, on="left"), fosls.Dirichlet(0, "right")]


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 1, 64), (2, 2, 24), (2, 3, 12), (3, 2, 4)])
@pytest.mark.parametrize(
    "problem", [fosls.Parabolic(laser, bcs=WALLS), fosls.Wave(laser)], ids=["heat", "wave"]
)
def test_iterations_are_few_for_any_mesh_and_step(problem, dim, degree, n):
    stock = fosls.rectangle if dim == 2 else fosls.box
    for cells, end in [(n // 2, 1), (n, 1e-3), (n, 100)]:
        arguments = {"T": end, "degree": degree, "steps": 2}
        run = fosls.march(problem, stock(cells), solver="iterative", **arguments)
        assert 0 < run.iterations.max() <= 40
        if cells < n:
            exact = fosls.march(problem, stock(cells), solver="direct", **arguments)
            assert run.estimate == pytest.approx(exact.estimate, rel=0.01)


def test_equal_steps_share_a_matrix_and_memory_does_not_grow(monkeypatch):
    made, used = [], {}
    for owner, name in [(SlabMatrix, "__init__"), (solver, "BlockInverse")]:
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original: made.append(f) or f(*a))

    def watch(slab):
        if slab.index in (20, 80):
            gc.collect()
            used[slab.index] = tracemalloc.get_traced_memory()[0]

    problem = fosls.Parabolic(laser, a=lambda x: np.exp(np.array(x[1], float)))
    tracemalloc.start()
    try:
        run = fosls.march(
            problem,
            fosls.rectangle(12),
            T=1,
            degree=2,
            steps=81,
            solver="blocks",
            keep=0,
            on_slab=watch,
        )
    finally:
        tracemalloc.stop()
    assert len(made) == 2
    assert used[80] - used[20] < 3 * sum(values.nbytes for values in run.slabs[0].values.values())


def test_a_conductivity_that_jumps_in_time_gets_a_new_preconditioner():
    problem = fosls.Parabolic(u0=bump, a=lambda x: np.where(x[0] < 0.5, 1e-6, 0.1))
    run = fosls.march(problem, fosls.rectangle(8), T=1, degree=2, steps=10, solver="blocks")
    assert run.iterations.max() <= 40
    assert run.at(1)["u"].x.array.max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=2e-3)


@pytest.mark.parallel
def test_accuracy_grades_the_steps_of_a_decay():
    run = fosls.march(fosls.Parabolic(u0=bump), fosls.rectangle(2), T=2, degree=2, accuracy=0.02)
    steps = np.diff(run.times)
    assert run.converged
    assert run.relative_error <= 0.02
    assert is_honest(run, heat_error(run, decaying))
    assert steps[0] < steps[-1] / 2


def test_accuracy_keeps_a_wave_in_phase():
    v, sigma, period = standing_wave(2)
    run = fosls.march(fosls.Wave(v0=v), fosls.rectangle(2), T=5 * period, degree=2, accuracy=0.02)
    assert 0.002 < wave_error(run, v, sigma) < 0.03


def test_accuracy_refines_at_a_corner_and_where_the_source_stops():
    problem = fosls.Parabolic(f=lambda x: np.where(x[0] < 0.33, 1.0, 0.0))
    run = fosls.march(problem, fosls.l_shape(2), T=1, degree=2, accuracy=0.02)
    geometry, steps = run.domain.mesh.geometry, np.diff(run.times)
    corners = geometry.x[geometry.dofmaps[0]]
    smallest = np.ptp(corners, axis=1).max(axis=1).argmin()
    assert np.abs(corners[smallest]).max() < 0.05
    assert steps[np.searchsorted(run.times, 0.33) - 1] < steps[-1]


def test_accuracy_follows_a_curved_wall():
    (root,) = jn_zeros(0, 1)

    def mode(x):
        return ufl.exp(-(root**2) * x[0]) * ufl.bessel_J(0, root * ufl.sqrt(x[1] ** 2 + x[2] ** 2))

    disc = ball(2, 2).follow(None, sphere())
    run = fosls.march(fosls.Parabolic(u0=mode), disc, T=0.2, degree=2, accuracy=0.02)
    assert run.at(0.2)["u"].x.array.max() == pytest.approx(np.exp(-0.2 * root**2), rel=0.02)


_STOPPED = """
import json, sys
import dolfinx_fosls as fosls
from march_cases import Probe, bump

def stop(slab):
    if slab.domain.num_cells > int(sys.argv[2]) and slab.index == 5:
        raise KeyboardInterrupt

problem = fosls.Parabolic(u0=bump, bcs=[fosls.Robin(9.0, on="top"), fosls.Neumann(1.0, "left")])
fosls.marching.interface._WRITING = 1e9
try:
    run = fosls.march(problem, fosls.box(1), T=0.2, degree=2, accuracy=0.2, solver=sys.argv[3],
                      checkpoint=sys.argv[1], resume=True, on_slab=stop)
except KeyboardInterrupt:
    sys.exit()
probe = Probe(run)
fields = [probe.integral(part**2) for time in (0.01, 0.2) for part in probe(time)]
if run.domain.comm.rank == 0:
    print(json.dumps([run.domain.num_cells, run.estimate, run.relative_error, *fields]))
"""


def test_a_run_to_an_accuracy_resumes_on_another_number_of_ranks(tmp_path):
    def marched(name, cells, method, ranks=None):
        env = {"PYTHONPATH": f"{launch.ROOT}:{Path(launch.__file__).parent}"}
        return launch.run("-c", _STOPPED, tmp_path / name, cells, method, ranks=ranks, env=env)

    whole = json.loads(marched("whole", 10**6, "direct").stdout)
    assert whole[0] > 6
    assert not marched("parts", 6, "blocks", ranks=2).stdout
    assert json.loads(marched("parts", 10**6, "direct").stdout) == pytest.approx(whole, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("n", [1, 6])
@pytest.mark.parametrize("method", ["direct", "blocks", "iterative"])
@pytest.mark.parametrize(
    "problem",
    [fosls.Parabolic(laser, bump, bcs=WALLS), fosls.Wave(laser, bump)],
    ids=["heat", "wave"],
)
def test_all_solvers_give_the_serial_result(problem, method, n):
    def marched(comm, solver):
        domain = fosls.rectangle(n, comm=comm)
        return fosls.march(problem, domain, T=0.3, degree=2, steps=3, solver=solver)

    run, alone = marched(MPI.COMM_WORLD, method), marched(MPI.COMM_SELF, "direct")
    assert run.slab_indicators == pytest.approx(alone.slab_indicators, rel=0.01)
    assert run.relative_error == pytest.approx(alone.relative_error, rel=0.05)


STRING = fosls.Wave(v0=lambda x: ufl.sin(np.pi * x[1]))


@pytest.mark.parametrize(
    ("problem", "box", "degree"),
    [
        (STRING, {"n": 8, "T": 40, "steps": 320}, 2),
        (T3, {"n": 20, "upper": 0.1, "T": 3232, "steps": 808}, 1),
    ],
    ids=["wave", "T3"],
)
def test_one_solve_warns_where_it_damps_and_not_a_degree_higher(problem, box, degree):
    with pytest.warns(fosls.FoslsWarning, match="has damped .* fosls.march"):
        fosls.solve(problem, fosls.space_time_box(**box), degree)
    fosls.solve(problem, fosls.space_time_box(**box), degree + 1)


@pytest.mark.parametrize(
    ("problem", "box"),
    [
        (STRING, {"n": 8, "T": 1}),
        (T3, {"n": 20, "upper": 0.1, "T": 32}),
        (fosls.Parabolic(u0=1.0), {"n": 16}),
        (fosls.Parabolic(f=1.0), {"n": 4, "T": 5, "steps": 200}),
    ],
    ids=["short wave", "short T3", "quench", "coarse and steady"],
)
def test_one_solve_that_is_only_coarse_does_not_warn(problem, box):
    assert fosls.solve(problem, fosls.space_time_box(**box)).relative_error > 0.1
