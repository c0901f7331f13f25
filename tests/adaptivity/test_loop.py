"""The loop's stopping rules, and what holds from level to level."""

import csv
import gc
import io
import logging
import sys
import warnings
from itertools import pairwise

from mpi4py import MPI

import dolfinx
import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import WORLD, cell_set, cells_at, unstructured

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import limits
from dolfinx_fosls.adaptivity.options import Options

POISSON = fosls.Poisson(f=1.0)


@pytest.fixture(scope="module")
def reference():
    return fosls.adapt(POISSON, fosls.l_shape(comm=MPI.COMM_SELF), max_levels=5)


@pytest.mark.parallel
def test_any_number_of_ranks_gives_the_serial_run(reference):
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=5)
    assert (run.reason, run.converged, len(run.history)) == ("max_levels", False, 5)
    assert cell_set(run.solution.domain) == cell_set(reference.solution.domain)
    for name in ("estimate", "num_dofs", "network_size"):
        assert run.history.column(name) == pytest.approx(reference.history.column(name), rel=1e-10)


def test_stops_at_the_first_level_within_a_tolerance(reference):
    first, _, third, *_ = reference.history.column("estimate")
    for name, value in [("tol", 1.001 * third), ("rtol", 1.001 * third / first)]:
        run = fosls.adapt(POISSON, fosls.l_shape(), **{name: value})
        assert (run.reason, run.converged, len(run.history)) == (name, True, 3)
        assert run.solution.estimate == run.history[-1].estimate


def test_max_dofs_is_used_but_never_exceeded(reference):
    sizes = reference.history.column("num_dofs")
    for budget, reached in [(sizes[2], sizes[2]), (sizes[2] - 1, sizes[1]), (sizes[0], sizes[0])]:
        run = fosls.adapt(POISSON, fosls.l_shape(), max_dofs=budget)
        assert (run.reason, run.solution.num_dofs) == ("max_dofs", reached)
    with pytest.raises(fosls.InputError, match=f"{sizes[0]} unknowns"):
        fosls.adapt(POISSON, fosls.l_shape(), max_dofs=sizes[0] - 1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_the_forecast_of_unknowns_is_a_lower_bound(dim, degree):
    solution = fosls.solve(POISSON, unstructured(dim), degree)
    finer = fosls.refine(solution.domain, bisections=3)
    forecast = limits.fewest_dofs(solution, finer.num_cells)
    assert 0.8 < forecast / POISSON.count_dofs(finer, degree) <= 1


def test_a_missed_tolerance_warns():
    with pytest.warns(fosls.FoslsWarning, match="short of the tolerance.*max_dofs=100"):
        assert not fosls.adapt(POISSON, fosls.l_shape(), tol=1e-3, max_dofs=100).converged


def test_a_zero_estimate_or_no_marks_end_the_run():
    assert fosls.adapt(fosls.Poisson(f=0.0), fosls.l_shape()).reason == "tol"
    assert fosls.adapt(POISSON, fosls.l_shape(), marking=lambda _: []).reason == "nothing_marked"


def at_origin(indicators):
    return cells_at(fosls.Domain(indicators.function_space.mesh), 0)


def graded_l_shape(halvings):
    domain = fosls.l_shape(1)
    for _ in range(halvings):
        domain = fosls.refine(domain, cells_at(domain, 0), bisections=2)
    return domain


def own_poisson(a):
    """Unlike the built-in problem, it has only the normal equations to be solved by."""

    def residuals(domain, u, sigma):
        root = ufl.sqrt(a(ufl.SpatialCoordinate(domain.mesh)))
        return [2 * (1 + ufl.div(sigma)), sigma / root - root * ufl.grad(u)]

    return fosls.System(
        {"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()}, residuals
    )


def test_stops_at_the_limit_of_double_precision():
    system = own_poisson(lambda x: 1.0)
    with pytest.warns(fosls.FoslsWarning, match="double precision"):
        run = fosls.adapt(system, graded_l_shape(20), marking=at_origin, solver="direct")
    assert (run.reason, len(run.history)) == ("precision", 3)
    assert run.solution.estimate == pytest.approx(run.history[0].estimate, rel=1e-6)


def test_a_built_in_problem_goes_on_far_below_that_limit():
    run = fosls.adapt(POISSON, graded_l_shape(80), marking=at_origin, max_levels=2)
    assert run.reason == "max_levels"
    coarser = fosls.solve(POISSON, graded_l_shape(15))
    assert run.solution.estimate == pytest.approx(coarser.estimate, rel=1e-5)


def test_stops_where_the_matrix_turns_singular():
    """High contrast brings rounding in far above the usual smallest cell."""
    system = own_poisson(lambda x: ufl.conditional(ufl.gt(x[0] * x[1], 0), 1e8, 1.0))
    with pytest.warns(fosls.FoslsWarning, match="double precision"):
        run = fosls.adapt(system, graded_l_shape(7), marking=at_origin, solver="direct")
    assert run.reason == "precision"
    assert len(run.history) < 10
    assert np.all(np.diff(run.history.column("estimate")) <= 1e-7 * run.solution.estimate)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_estimate_never_rises(dim):
    """Also when refining the wrong cells."""
    rng = np.random.default_rng(dim)
    run = fosls.adapt(
        POISSON,
        unstructured(dim),
        marking=lambda indicators: rng.choice(len(indicators.x.array), 2),
        bisections=1,
        max_levels=6,
    )
    assert np.all(np.diff(run.history.column("estimate")) <= 1e-12)
    assert run.history[-1].estimate < run.history[0].estimate


def test_data_given_as_a_function_is_carried_along():
    domain = unstructured(2)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    source.x.array[domain.cells("west")] = 1
    by_function = fosls.adapt(fosls.Poisson(f=source), domain, max_levels=3).solution
    finest = by_function.domain
    expected = dolfinx.fem.Function(dolfinx.fem.functionspace(finest.mesh, ("DG", 0)))
    expected.x.array[finest.cells("west")] = 1
    direct = fosls.solve(fosls.Poisson(f=expected), finest)
    assert by_function.estimate == pytest.approx(direct.estimate, rel=1e-10)


def test_a_users_system_adapts_like_the_built_in_problem():
    system = fosls.System(
        fields={"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()},
        residuals=lambda domain, u, sigma: [ufl.div(sigma) + 1, sigma - ufl.grad(u)],
    )
    own, built_in = (
        fosls.adapt(problem, fosls.l_shape().mesh, max_levels=3).history
        for problem in (system, fosls.Poisson(f=1.0, length=1.0))
    )
    assert own.column("estimate") == pytest.approx(built_in.column("estimate"))


def test_each_level_starts_from_the_previous_solution():
    run = fosls.adapt(POISSON, fosls.l_shape(24), max_levels=2, solver="iterative")
    cold = fosls.solve(POISSON, run.solution.domain, solver="iterative")
    assert 0 < run.history[-1].iterations < cold.iterations


def test_the_generator_yields_growing_networks(reference):
    solutions = list(fosls.adapt_levels(POISSON, fosls.l_shape(), max_levels=3))
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    for coarse, fine in pairwise(solutions):
        network = fosls.to_torch(coarse)
        grown = fosls.grow(network, fine.domain)
        assert grown.coefficients.numel() == fine.num_dofs
        assert (grown(points) - network(points)).abs().max() < 1e-13
    for solution, level in zip(solutions, reference.history, strict=False):
        assert solution.estimate == pytest.approx(level.estimate)
        assert 0.7 < fosls.to_torch(solution).size / level.network_size <= 1


def test_only_the_last_levels_warnings_are_shown():
    problem, domain = fosls.Helmholtz(f=1.0, k=20.0), fosls.rectangle(2)
    counts = []
    for run in (fosls.adapt, lambda *given, **options: list(fosls.adapt_levels(*given, **options))):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run(problem, domain, max_levels=2)
        counts.append(len(caught))
    assert 0 < counts[0] < counts[1]


@pytest.fixture
def counted():
    """A communicator, and the list whose sum is the number of its living duplicates.

    MPI calls an attribute's callbacks for each duplicate, whichever library makes or frees it.
    """
    changes = []
    key = MPI.Comm.Create_keyval(
        copy_fn=lambda *_: changes.append(1) or True, delete_fn=lambda *_: changes.append(-1)
    )
    comm = WORLD.Dup()
    comm.Set_attr(key, True)
    yield comm, changes
    comm.Free()
    MPI.Comm.Free_keyval(key)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_level_compiles_nothing_and_keeps_no_communicator(solver, counted, monkeypatch):
    """So a run may have any number of levels."""
    comm, changes = counted
    levels = fosls.adapt_levels(POISSON, fosls.l_shape(comm=comm), solver=solver)
    next(levels)
    for name in ("compile_forms", "compile_expressions"):
        monkeypatch.delattr(ffcx.codegeneration.jit, name)
    alive = []
    for _ in range(3):
        next(levels)
        gc.collect()
        alive.append(sum(changes))
    assert 0 < alive[0] == alive[1] == alive[2]


def test_history_as_csv_and_picture(reference, tmp_path):
    reference.history.to_csv(tmp_path / "history.csv")
    with (tmp_path / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["estimate"]) for row in rows] == list(reference.history.column("estimate"))
    assert int(rows[-1]["num_cells"]) == reference.solution.domain.num_cells
    figure = reference.history.plot(tmp_path / "history.png", against="network_size")
    assert list(figure.axes[0].lines[0].get_xdata()) == [int(row["network_size"]) for row in rows]
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")


def test_progress_is_quiet_off_a_terminal_unless_asked(capsys, monkeypatch):
    monkeypatch.setattr("dolfinx_fosls.adaptivity.progress._LONG_RUN", 0)
    fosls.adapt(POISSON, fosls.l_shape(), max_levels=1)
    assert capsys.readouterr() == ("", "")
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=2, progress=True)
    assert capsys.readouterr() == ("", f"{run.history}\n{run.message}\n")


@pytest.mark.parallel
def test_rank_0_logs_the_levels_unless_told_to_be_silent(caplog):
    caplog.set_level(logging.INFO, "dolfinx_fosls")
    fosls.adapt(POISSON, fosls.l_shape(), max_levels=1, progress=False)
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=2)
    lines = [record.message for record in caplog.records if record.name.startswith("dolfinx_fosls")]
    assert lines == [*str(run.history).splitlines(), run.message] * (WORLD.rank == 0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_a_status_line_once_the_run_is_long(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr("dolfinx_fosls.adaptivity.progress._LONG_RUN", 1e6)
    fosls.adapt(POISSON, fosls.l_shape(), max_levels=2)
    assert terminal.getvalue() == ""
    monkeypatch.setattr("dolfinx_fosls.adaptivity.progress._LONG_RUN", 1e-9)
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=2)
    assert f"\rlevel 1: {run.solution.num_dofs} unknowns" in terminal.getvalue()
    assert terminal.getvalue().endswith(f"\r{run.message}\n")


def test_the_generator_has_the_defaults_of_adapt_and_returns_the_run():
    assert vars(Options()) == fosls.adapt.__kwdefaults__
    levels = fosls.adapt_levels(POISSON, fosls.l_shape(), max_levels=1)
    solution = next(levels)
    with pytest.raises(StopIteration) as end:
        next(levels)
    assert end.value.value.solution is solution and end.value.value.reason == "max_levels"


@pytest.mark.parametrize(
    "options",
    [
        {"tol": -1},
        {"rtol": float("nan")},
        {"max_dofs": 0},
        {"max_levels": "3"},
        {"marking": 0.5},
        {"marking": fosls.Doerfler},
        {"bisections": 0},
        {"resume": True},
        {"theta": 0.5},
    ],
    ids=str,
)
def test_bad_options_are_refused_before_the_first_solve(options):
    with pytest.raises(fosls.InputError, match=next(iter(options))):
        fosls.adapt_levels(POISSON, fosls.l_shape(), **options)


@pytest.mark.parallel
def test_a_marking_that_fails_on_one_rank_raises_on_all():
    with pytest.raises(fosls.InputError, match="marking failed with IndexError"):
        fosls.adapt(POISSON, fosls.l_shape(), marking=lambda _: [[0]][WORLD.size - WORLD.rank == 1])


@pytest.mark.parallel
def test_accuracy_stops_and_marks_by_the_relative_error():
    """The L-shape's squared energy norm is the integral of u, 0.2140758027."""
    seen = []

    def marking(indicators):
        seen.append(indicators.name)
        return np.flatnonzero(indicators.x.array > 0.005)

    run = fosls.adapt(POISSON, fosls.l_shape(), accuracy=0.15, marking=marking)
    errors, domain = run.history.column("relative_error"), run.solution.domain
    assert (run.reason, run.converged, set(seen)) == ("accuracy", True, {"error_indicators"})
    assert errors[-1] <= 0.15 < errors[-2] and run.solution.conservative
    computed = domain.comm.allreduce(fem.assemble_scalar(fem.form(run.solution["u"] * ufl.dx)))
    assert 1 < errors[-1] / np.sqrt(1 - computed / 0.2140758027) < 2


@pytest.mark.parametrize("accuracy", [0, 1, 5, "1%", float("nan")])
def test_accuracy_is_a_share(accuracy):
    with pytest.raises(fosls.InputError, match=r"0\.01 means 1%"):
        fosls.adapt(POISSON, fosls.l_shape(), accuracy=accuracy)
