"""Forms from the cache of recipes equal those that are derived anew."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_fosls as fosls
from dolfinx_fosls.problems.forms.recipes import derived_forms


def value(domain, state):
    """The integral of what `state` makes of a Function and two Constants; and if it was derived."""
    mesh, derived = domain.mesh, []
    w = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    w.interpolate(lambda x: 1 + x[0])
    integrand = state(w, fem.Constant(mesh, 2.0), fem.Constant(mesh, 3.0))

    def derive():
        derived.append(True)
        return {"form": integrand * ufl.dx(mesh)}

    (form,) = derived_forms(mesh, ["test", integrand], derive).values()
    return domain.comm.allreduce(fem.assemble_scalar(form)), bool(derived)


@pytest.mark.parallel
def test_a_recipe_takes_the_values_of_each_mesh():
    assert value(fosls.rectangle(2), lambda w, a, b: a * w + b) == (pytest.approx(6), True)
    longer = fosls.rectangle(3, upper=(2, 1))
    assert value(longer, lambda w, a, b: a * w + b) == (pytest.approx(14), False)
    assert value(longer, lambda w, a, b: b * w + a)[0] == pytest.approx(16)
    assert value(longer, lambda w, a, b: a * w + a)[0] == pytest.approx(12)


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        (lambda w, a, b: w.dx(0), 1),
        (lambda w, a, b: w.dx(1) + a, 2),
        (lambda w, a, b: w.dx(0) + a, 3),
        (lambda w, a, b: w**2, 7 / 3),
        (lambda w, a, b: w**3, 15 / 4),
    ],
)
def test_other_indices_and_literals_are_other_recipes(state, expected):
    np.testing.assert_allclose(value(fosls.rectangle(2), state)[0], expected)
