"""The constraints that several PDEs share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import ufl

from dolfinx_fosls.problems.forms.formulation import Constraint, Term
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import L2, Space


def balance_law(source: Expr, flux: Expr, weight: Expr | None = None) -> Constraint:
    """source + div flux = 0 against DG_(k-1); cell means alone would let moments leak.

    With a constant `weight`, it gives way exactly as the residual with that weight would.
    """
    residual = source + ufl.div(flux)
    softness = None if weight is None else lambda w, v: ufl.inner(w, v) / weight**2
    return Constraint(L2(shape=source.ufl_shape), lambda v: ufl.inner(residual, v), softness)


def force_and_moment(source: Expr, stress: Expr, degree: int) -> dict[str, Constraint]:
    """The balance of forces, and that of moments on each cell."""
    return {"force": balance_law(source, stress), "moment": moment_law(source, stress, degree)}


def moment_law(source: Expr, stress: Expr, degree: int) -> Constraint:
    """The stress is symmetric in the mean over each cell."""
    dim, moment = len(source), stress
    if degree == 1:
        # The balance of forces then sees the source's mean alone, and not its torque.
        mesh = ufl.domain.extract_unique_domain(stress)
        corners = ufl.classes.CellVertices(mesh)
        centre = [sum(corners[i, axis] for i in range(dim + 1)) / (dim + 1) for axis in range(dim)]
        moment = stress + ufl.outer(source, ufl.SpatialCoordinate(mesh) - ufl.as_vector(centre))
    torque = ufl.as_vector([moment[i, j] - moment[j, i] for i, j in combinations(range(dim), 2)])
    return Constraint(L2(shape=len(torque), degree=0), lambda v: ufl.inner(torque, v))


def galerkin_equation(
    space: Space,
    integrand: Callable[[Expr], Expr],
    on_boundary: Callable[[Expr], Sequence[Term]] | None = None,
) -> Constraint:
    """A weak form for u, against its own space with zero essential values."""
    homogeneous = replace(space, bcs=[bc.changed(value=0.0) for bc in space.bcs])
    return Constraint(homogeneous, integrand, determines="u", on_boundary=on_boundary)
