"""The bound holds, and a warning comes exactly where the estimate hides an error."""

import warnings

import numpy as np
import pde_cases as cases
import pytest
import sympy as sp
from pde_oracle import Quadrature

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet


@pytest.mark.parametrize(
    ("dim", "degree", "matrix", "units"),
    [
        (2, 1, False, cases.PLAIN),
        (2, 2, True, cases.ODD),
        (2, 3, False, cases.ODD),
        (3, 1, True, cases.PLAIN),
        (3, 2, False, cases.ODD),
    ],
)
def test_the_bound_holds_and_is_close(dim, degree, matrix, units):
    case = cases.poisson(dim, units, matrix=matrix, shape=cases.bubble)
    root = np.linalg.cholesky(np.dot(case.problem.a, np.eye(dim)))
    for n, length in [(2, None), (3, 0.01 * units.length), (3, 100 * units.length)]:
        solution = case.solve(n, degree, bcs=None, length=length)
        rule, errors = case.errors(solution)
        error = rule.norm(errors["u"].grad @ root)
        assert error <= solution.error_bound <= 5 * error


@pytest.mark.parallel
def test_there_is_a_bound_only_for_exact_dirichlet_data():
    case = cases.poisson(2)

    def bound(*bcs):
        return case.solve(3, bcs=list(bcs)).error_bound

    linear, curved = (cases.numpy_code(cases.X[0] ** power) for power in (1, 2))
    assert bound(Dirichlet(2.0)) > 0
    assert bound(Dirichlet(linear)) > 0
    assert bound(Dirichlet(curved)) is None
    assert bound(Dirichlet(0, on="left")) > 0
    assert bound(Dirichlet(0, on="left"), Dirichlet(1, on=["right", "bottom", "top"])) is None
    assert cases.helmholtz(2).solve(3, bcs=None).error_bound is None


def solve_and_listen(solve):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fosls.FoslsWarning)
        solution = solve()
    return solution, " ".join(str(w.message) for w in caught if w.category is fosls.FoslsWarning)


def fourier_series(k):
    """The solution of -div grad u - k^2 u = 1 on the unit square, with u = 0 on its boundary."""
    m = np.pi * np.arange(1, 80, 2)
    weights = 16 / np.outer(m, m) / (m[:, None] ** 2 + m**2 - k**2)
    return lambda x: (np.sin(np.outer(x[0], m)) @ weights * np.sin(np.outer(x[1], m))).sum(axis=1)


@pytest.mark.parametrize(
    ("k", "n", "degree", "message"),
    [
        pytest.param(1, 8, 1, "", marks=pytest.mark.parallel),
        (3, 24, 1, ""),
        (4.4, 8, 3, ""),
        (7.02, 8, 3, ""),  # at the eigenvalue 5 pi^2, whose modes f = 1 does not excite
        (12, 10, 3, ""),
        pytest.param(4, 16, 1, "which the estimate", marks=pytest.mark.parallel),
        (4.4428, 24, 1, "which the estimate"),
        (4.44, 8, 2, "which the estimate"),
        (9.93, 8, 3, "which the estimate"),
        (12, 24, 1, "which the estimate"),
        (40, 8, 1, "cells per wavelength"),
    ],
)
def test_plain_helmholtz_warns_if_and_only_if_the_error_is_large(k, n, degree, message):
    problem = fosls.Helmholtz(f=cases.numpy_code(1), k=k, conservative=False)
    solution, said = solve_and_listen(lambda: fosls.solve(problem, fosls.rectangle(n), degree))
    rule = Quadrature(solution.domain, degree)
    exact = rule.data(fourier_series(k))
    error = rule.norm(rule.of(solution["u"]).value - exact) / rule.norm(exact)
    if message:
        assert message in said
        assert error > 0.3
    else:
        assert not said
        assert error < 0.06


def lowest_mode(y):
    return [0, 0, sp.sin(sp.pi * y[0]) * sp.sin(sp.pi * y[1])]


@pytest.mark.parametrize(
    ("c", "message"), [(-2.0, ""), (-19.0, "which the estimate"), (-400.0, "cells per wavelength")]
)
def test_plain_maxwell_warns_near_the_cavity_resonance(c, message):
    """The lowest resonance is at c = -2 pi^2."""
    case = cases.maxwell(c=c, shape=lowest_mode)
    solution, said = solve_and_listen(lambda: case.solve(3, 2, conservative=False))
    assert message in said
    assert bool(said) == bool(message)
    if c == -19:
        rule, errors = case.errors(solution)
        assert case.relative_error(solution) > 0.5
        assert rule.norm(errors["u"].curl) > 3 * solution.estimate
    elif not message:
        assert case.relative_error(solution) < 0.1


def test_short_waves_count_only_where_they_are():
    def k(x):
        return np.where(np.maximum(x[0], x[1]) < 0.125, 15, 1)

    problem, domain = fosls.Helmholtz(f=1, k=k), fosls.rectangle(4)
    assert "wavelength" in solve_and_listen(lambda: fosls.solve(problem, domain))[1]
    for _ in range(5):
        domain = fosls.refine(domain, domain.cells(lambda x: np.maximum(x[0], x[1]) < 0.25))
    assert "wavelength" not in solve_and_listen(lambda: fosls.solve(problem, domain))[1]
