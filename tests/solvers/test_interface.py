"""Options, reuse, bad arguments and PETSc's resources."""

import contextlib
import gc

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_fosls as fosls
from dolfinx_fosls.solvers import minimiser

pytestmark = pytest.mark.parallel

POISSON = fosls.Poisson(f=1.0)


@pytest.fixture(scope="module")
def reference():
    return fosls.solve(POISSON, fosls.rectangle(6), solver="direct")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("solver", "options", "ran"),
    [
        ("auto", {"ksp_rtol": 1e-9}, "iterative"),
        ("direct", {"pc_type": "jacobi"}, "iterative"),
        ("iterative", {"-pc_type": "lu"}, "direct"),
        ("auto", {"ksp_type": "gmres"}, "iterative"),
        ("auto", {"amg_pc_type": "jacobi", "ksp_rtol": 1e-9}, "iterative"),
        ("auto", {"pc_type": "fieldsplit", "fieldsplit_u_pc_type": "jacobi"}, "iterative"),
        ("auto", {"mat_mumps_icntl_14": 50}, "direct"),
    ],
)
def test_options_override_and_do_not_leak(reference, solver, options, ran):
    before = PETSc.Options().getAll()
    solution = fosls.solve(POISSON, reference.domain, 1, solver, options)
    assert solution.solver == ran
    assert (solution.iterations > 0) == (ran == "iterative")
    assert solution.estimate == pytest.approx(reference.estimate, rel=1e-10)
    assert PETSc.Options().getAll() == before


def test_misspelt_option_warns(reference):
    with pytest.warns(fosls.FoslsWarning, match="ksp_tpye"):
        fosls.solve(POISSON, reference.domain, petsc_options={"ksp_tpye": "cg"})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"petsc_options": {"ksp_max_it": 2}}, fosls.SolverError, "not converge in 2 iterations"),
        (
            {"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}},
            fosls.SolverError,
            "without a convergence test",
        ),
        ({"petsc_options": {"pc_type": "nonesuch"}}, fosls.InputError, "nonesuch"),
        ({"petsc_options": "-ksp_view"}, fosls.InputError, "must be a dict"),
        ({"solver": "fast"}, fosls.InputError, "'auto', 'direct' or 'iterative'"),
        ({"algebraic_tol": float("nan")}, fosls.InputError, "algebraic_tol"),
        ({"initial_guess": {"w": None}}, fosls.InputError, "fields are u, sigma"),
        ({"initial_guess": {"u": 0.0}}, fosls.InputError, "must be a Function"),
    ],
)
def test_failures_name_their_cause(reference, arguments, error, message):
    before = PETSc.Options().getAll()
    with pytest.raises(error, match=message):
        fosls.solve(POISSON, reference.domain, **arguments)
    assert PETSc.Options().getAll() == before


def test_unknown_field_lists_the_known_ones(reference):
    with pytest.raises(fosls.InputError, match="has u, sigma"):
        reference["p"]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_many_loads_share_one_set_up(reference, solver, monkeypatch):
    domain = reference.domain
    source = fem.Constant(domain.mesh, 1.0)
    wavy = fosls.Poisson(f=lambda x: np.sin(3 * x[0]), bcs=[fosls.Dirichlet(2.0)])
    expected = fosls.solve(wavy, domain)
    with fosls.Solver(fosls.Poisson(f=source), domain, solver=solver, algebraic_tol=1e-8) as kept:
        monkeypatch.delattr(minimiser, "LinearSolver")
        monkeypatch.delattr(minimiser, "Equations")
        first = kept.solve()
        source.value = -3.0
        second, third = kept.solve(), kept.solve(wavy)
    assert first.estimate == pytest.approx(reference.estimate)
    np.testing.assert_allclose(second["u"].x.array, -3 * reference["u"].x.array, atol=1e-8)
    np.testing.assert_allclose(third["sigma"].x.array, expected["sigma"].x.array, atol=1e-8)
    with pytest.raises(fosls.InputError, match="closed"):
        kept.solve()


def test_another_matrix_is_refused(reference):
    conductivity = fem.Constant(reference.domain.mesh, 1.0)
    others = [
        fosls.Poisson(f=1.0, length=2.0),
        fosls.Poisson(f=1.0, bcs=[fosls.Dirichlet(0.0, on="left")]),
        None,
    ]
    with fosls.Solver(fosls.Poisson(f=1.0, a=conductivity), reference.domain) as kept:
        for other in others:
            conductivity.value = 1.0 if other else 2.0
            with pytest.raises(fosls.InputError, match="another matrix"):
                kept.solve(other)


def free_communicators():
    """How many more MPI can create; MPICH has 2048 in all."""
    gc.collect()
    spares = []
    with contextlib.suppress(MPI.Exception):
        while len(spares) < 2100:
            spares.append(MPI.COMM_SELF.Dup())
    for spare in spares:
        spare.Free()
    return len(spares)


def test_solves_leave_no_communicator_behind():
    def work():
        for solver in ("direct", "iterative"):
            fosls.solve(POISSON, fosls.rectangle(24), solver=solver)
        with pytest.raises(fosls.SolverError):
            fosls.solve(POISSON, fosls.rectangle(24), petsc_options={"ksp_max_it": 1})

    work()
    before = free_communicators()
    if before == 2100:
        pytest.skip("this MPI has no small limit to count against")
    work()
    assert free_communicators() == before


def test_thousands_of_solutions_of_one_mesh_can_be_kept():
    """Each would otherwise take communicators of its own."""
    domain = fosls.rectangle(2)
    kept = [fosls.solve(POISSON, domain)]
    before = free_communicators()
    kept += [fosls.solve(fosls.Poisson(f=2.0 + i), domain) for i in range(5)]
    assert free_communicators() == before
    assert kept[-1].estimate == pytest.approx(6 * kept[0].estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mat_mumps_icntl_23": 1}, "mat_mumps_icntl_23|workspace"),
        ({"mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": "/dev/null/none"}, "out-of-core"),
    ],
)
def test_mumps_names_its_real_cause(options, message):
    with pytest.raises(fosls.SolverError, match=message):
        fosls.solve(POISSON, fosls.rectangle(100), 1, "direct", options)
