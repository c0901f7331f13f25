"""Constraints in a user's own System."""

import numpy as np
import pytest
import ufl
from galerkin import Diffusion

import dolfinx_fosls as fosls

ZERO = [fosls.Essential(0.0)]
FIELDS = {"u": fosls.H1(bcs=ZERO), "sigma": fosls.Hdiv()}


def residuals(domain, u, sigma):
    return [1 + ufl.div(sigma), sigma - ufl.grad(u)]


def system(constraints):
    return fosls.System(
        FIELDS, residuals, constraints=lambda domain, u, sigma: constraints(u, sigma)
    )


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_balance_law_gives_the_conservative_solution(solver):
    domain = fosls.l_shape(3)
    own = system(lambda u, sigma: [(1 + ufl.div(sigma), fosls.L2())])
    solution = fosls.solve(own, domain, 1, solver)
    expected = fosls.solve(fosls.Poisson(f=1.0, conservative=True), domain)
    assert solution.conservative and solution.relative_error is None
    for name in FIELDS:
        np.testing.assert_allclose(solution[name].x.array, expected[name].x.array, atol=1e-8)


def test_a_weak_form_gives_galerkins_solution():
    def constraints(u, sigma):
        return [(lambda v: ufl.dot(ufl.grad(u), ufl.grad(v)) - v, fosls.H1(bcs=ZERO))]

    domain, physics = fosls.l_shape(3), Diffusion(f=1.0)
    u = fosls.solve(system(constraints), domain)["u"]
    assert physics.norm(domain, u - physics.solve(domain, 1)) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda u, sigma: [ufl.div(sigma)], r"list of \(equation, space\)"),
        (lambda u, sigma: [(sigma, fosls.L2())], "give the space a shape"),
        (lambda u, sigma: [(u * ufl.div(sigma), fosls.L2())], "not affine in 'u'"),
        (lambda u, sigma: [(lambda v: u * v * v, fosls.L2())], "not linear in its test function"),
        (lambda u, sigma: [(lambda v: u * v * ufl.dx, fosls.L2())], "without a measure"),
        (lambda u, sigma: [(lambda v: 2 * v, fosls.L2())], "none of the fields"),
        (lambda u, sigma: 1 / 0, "evaluating the constraints failed"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(system(constraints), fosls.rectangle(2))


def test_contradicting_constraints_are_refused():
    both = system(lambda u, sigma: [(ufl.div(sigma) + c, fosls.L2()) for c in (1, 2)])
    with pytest.raises(fosls.SolverError, match="contradict"):
        fosls.solve(both, fosls.l_shape(3))


def test_a_system_has_no_accuracy():
    with pytest.raises(fosls.InputError, match="pass tol="):
        fosls.adapt(fosls.System(FIELDS, residuals), fosls.rectangle(2), accuracy=0.1)
