"""Complex data in each of its forms, against NumPy's complex arithmetic. Nothing is compiled."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

import dolfinx_fosls as fosls
from dolfinx_fosls.problems.data.complex_parts import is_complex, split
from dolfinx_fosls.problems.data.evaluation import evaluate

POINTS = np.random.default_rng(3).uniform(0.1, 0.9, (20, 2))


def z(x):
    return x[0] - 0.5 + (0.2 + 1j) * x[1]


@pytest.fixture(scope="module")
def domain():
    return fosls.rectangle(1)


@pytest.mark.parametrize(
    ("symbolic", "numeric"),
    [
        *(
            (getattr(ufl, n), getattr(np, n))
            for n in ["exp", "sqrt", "sin", "cos", "sinh", "cosh", "conj"]
        ),
        (ufl.ln, np.log),
        (lambda z: z**3 / (1 - z) + z**-2 + 2**z + z**0.3 + z**z, None),
        (
            lambda z: abs(z) * ufl.real(z) + 1j * ufl.imag(z),
            lambda z: abs(z) * z.real + 1j * z.imag,
        ),
        (lambda z: ufl.div(ufl.grad(ufl.exp(z))), lambda z: (1 + (0.2 + 1j) ** 2) * np.exp(z)),
        (lambda z: ufl.inner(*[ufl.as_vector([z, 2j])] * 2), lambda z: abs(z) ** 2 + 4),
        (
            lambda z: ufl.conditional(ufl.gt(ufl.real(z), 0), z, 2),
            lambda z: np.where(z.real > 0, z, 2),
        ),
    ],
)
def test_ufl_callables_are_split_exactly(domain, symbolic, numeric):
    assert is_complex(lambda x: symbolic(z(x)), domain)
    parts = split(lambda x: symbolic(z(x)), domain)
    real, imag = (evaluate(expand_derivatives(part), POINTS) for part in parts)
    assert real.dtype == imag.dtype == float
    np.testing.assert_allclose(real + 1j * imag, (numeric or symbolic)(z(POINTS.T)), rtol=1e-12)


def test_numbers_dicts_numpy_code_and_functions_are_split(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 1)), dtype=complex)
    function.x.array[:] = 3 - 4j
    table = {1: 1 + 2j, 2: (5, lambda x: np.exp(z(x))), 3: function}
    assert all(is_complex(value, domain) for value in table.values())
    assert not is_complex({1: 2.0, 2: (lambda x: np.sin(x[0]), lambda x: x[0])}, domain)
    real, imag = split(table, domain)
    assert (real[1], imag[1], real[2][0], imag[2][0]) == (1, 2, 5, 0)
    x = POINTS.T
    np.testing.assert_allclose(real[2][1](x) + 1j * imag[2][1](x), np.exp(z(x)))
    assert (real[3].x.array == 3).all()
    assert (imag[3].x.array == -4).all()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (fosls.Helmholtz(lambda x: ufl.erf(z(x)), 1.0), "Erf of complex values"),
        (fosls.Helmholtz("1j", 1j), "must be a number"),
        (fosls.Helmholtz(0, 3 - 1j, bcs=[fosls.Absorbing()]), "must not be negative"),
        (fosls.Helmholtz(1, 0, bcs=[fosls.Absorbing()]), "up to a constant"),
        (fosls.Poisson(lambda x: np.exp(z(x))), "only Helmholtz"),
        (fosls.Poisson(lambda x: ufl.exp(z(x))), "only Helmholtz"),
        (fosls.OptimalControl(fosls.Helmholtz(1j, 1.0), 0, 1.0), "complex"),
    ],
)
def test_refusals(domain, problem, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(problem, domain)
