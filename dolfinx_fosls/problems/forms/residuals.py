"""Residuals in one normal form: an expression, where it is integrated, and how accurately."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems.forms.symbolic import Expr, is_zero, linear_part, polynomial_degree

_HIGHEST_EXACT_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Residual:
    """One term of the functional: the integral of |expression|^2.

    Attributes:
        stated: The expression as the problem gave it, affine in the discretization's functions.
        kind: "cell" or "exterior_facet".
        entities: Owned cells, or flat (cell, local facet) pairs; None for all.
        given_degree: Of the quadrature, if the problem chose one.
        number: Its position among the system's residuals.
        degree: Of the elements.
        dim: Of the mesh.
    """

    stated: Expr
    kind: str
    entities: np.ndarray | None
    given_degree: int | None
    number: int
    degree: int
    dim: int

    @functools.cached_property
    def expression(self) -> Expr:
        """With derivatives expanded."""
        return expand_derivatives(self.stated)

    @functools.cached_property
    def quadrature_degree(self) -> int:
        """Of the rule that defines the functional."""
        chosen = self.given_degree
        chosen = 2 * data_degree(self.expression, self.degree) if chosen is None else int(chosen)
        return _with_positive_weights(chosen, self.dim - (self.kind != "cell"))

    @property
    def description(self) -> list[Any]:
        """All that its forms depend on, for `derived_forms`."""
        return [
            self.stated,
            self.entities,
            (self.kind, self.given_degree, self.number, self.degree),
        ]

    def measure(self, mesh: Any, degree: int | None = None) -> ufl.Measure:
        """Where to integrate. A lower `degree` may be given for a polynomial integrand."""
        degree = self.quadrature_degree if degree is None else min(degree, self.quadrature_degree)
        measure = ufl.Measure(self.kind, mesh, metadata={"quadrature_degree": degree})
        if self.entities is None:
            return measure
        return measure(self.number + 1, subdomain_data=[(self.number + 1, self.entities)])

    def squared(self, mesh: Any, weight: Any = 1) -> ufl.Form:
        """The integral of weight * |expression|^2."""
        return ufl.inner(self.expression, self.expression) * weight * self.measure(mesh)


def data_degree(expression: Expr, degree: int) -> int:
    """The degree for which quadrature treats an expression, beside elements of `degree`."""
    exact = polynomial_degree(expand_derivatives(expression))
    return degree + 2 if exact is None else min(exact, max(degree + 2, _HIGHEST_EXACT_DEGREE))


def load_degree(integrand: Expr, degree: int, dim: int) -> int:
    """The rule for an integrand with data: exact, or the one by which its residual is measured."""
    exact = polynomial_degree(integrand)
    if exact is None:
        return _with_positive_weights(2 * (degree + 2), dim)
    return min(exact, 2 * max(degree + 2, _HIGHEST_EXACT_DEGREE))


def split_measures(stated: Any) -> list[tuple[Expr, ufl.Measure]]:
    """Pair each residual that a system returned with its measure."""
    if not isinstance(stated, list | tuple) or not stated:
        raise InputError("residuals must return a non-empty list of UFL expressions")
    pairs = [item if isinstance(item, tuple) else (item, ufl.dx) for item in stated]
    for number, pair in enumerate(pairs):
        if len(pair) != 2 or not isinstance(pair[1], ufl.Measure):
            raise InputError(f"residual {number} must be an expression or (expression, measure)")
        if not isinstance(pair[0], ufl.core.expr.Expr) or pair[0].ufl_free_indices:
            raise InputError(
                f"residual {number} must be a UFL expression without free indices, not a "
                f"{type(pair[0]).__name__}; give a measure as (expression, measure)"
            )
    return pairs


def normalise(
    number: int, expression: Expr, measure: ufl.Measure, domain: Domain, degree: int
) -> Residual:
    """List the integration entities."""
    kind = measure.integral_type()
    if kind not in ("cell", "exterior_facet"):
        raise UnsupportedError(
            f"residual {number} uses {kind} integrals; only dx and ds are supported"
        )
    given = measure.metadata().get("quadrature_degree")
    return Residual(expression, kind, _entities(measure, domain), given, number, degree, domain.dim)


@functools.cache
def _with_positive_weights(degree: int, dim: int) -> int:
    """The lowest degree from `degree` on whose rule keeps the functional a sum of squares."""
    simplex = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    while (np.asarray(basix.make_quadrature(simplex, degree)[1]) <= 0).any():
        degree += 1
    return degree


def _entities(measure: ufl.Measure, domain: Domain) -> np.ndarray | None:
    tags = measure.subdomain_id()
    if tags == "everywhere":
        return None
    tags = list(tags) if isinstance(tags, tuple) else [tags]
    kind = measure.integral_type()
    data = measure.subdomain_data()
    if data is None or data is domain.cell_tags or data is domain.facet_tags:
        measure = domain.dx(tags) if kind == "cell" else domain.ds(tags)
        data, tags = measure.subdomain_data(), [measure.subdomain_id()]
    elif not isinstance(data, list):
        topology = getattr(data.topology, "_cpp_object", data.topology)
        if topology is not domain.mesh.topology._cpp_object:
            raise InputError("a residual's measure has tags of another mesh; use domain.ds or dx")
    listed = get_integration_domains(fem.IntegralType[kind], data, tags)
    chosen = [entities for tag, entities in listed if tag in tags]
    return np.concatenate([np.zeros(0, dtype=np.int32), *chosen]).astype(np.int32)


def linear_parts(
    residual: Residual, functions: Mapping[str, fem.Function], number: int
) -> dict[str, Expr]:
    """L applied to the test (`number` 0) or trial (1) function of each field that occurs."""
    parts = {
        name: linear_part(
            residual.expression, function, ufl.Argument(function.function_space, number)
        )
        for name, function in functions.items()
    }
    return {name: part for name, part in parts.items() if not is_zero(part)}
