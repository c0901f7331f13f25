"""Helmholtz with complex data, on one set of forms; tests/verify has more."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from galerkin import integral

import dolfinx_fosls as fosls


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "size"), [(4.0, 1.0), (4e3 + 1e3j, 1e-3)])
def test_a_wave_leaves_a_duct_without_an_echo(k, size):
    domain = fosls.rectangle((32, 2), upper=(size, size / 16))
    bcs = [fosls.Dirichlet(2j, "left"), fosls.Absorbing(on="right")]
    problem = fosls.Helmholtz(0, k, bcs=bcs)
    solution = fosls.solve(problem, domain)
    assert solution.num_dofs == problem.count_dofs(domain)

    def wave(x):
        return (2j * np.exp(1j * k * x[0])).view(float).reshape(-1, 2).T

    exact = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3, (2,))))
    exact.interpolate(wave)
    mass = fem.Constant(domain.mesh, abs(k) ** 2)
    error, norm = (
        integral(domain, (ufl.grad(u) ** 2 + mass * u**2) * ufl.dx) ** 0.5
        for u in (solution["u"] - exact, exact)
    )
    assert error < 0.03 * norm
    assert 0.9 < solution.relative_error * norm / error < 1.5
