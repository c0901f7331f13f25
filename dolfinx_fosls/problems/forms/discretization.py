"""A problem on a mesh: spaces, essential values and residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.cutting import CutSpace
from dolfinx_fosls.problems.boundary.essential import constrain, with_jumps
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Formulation
from dolfinx_fosls.problems.forms.residuals import Residual, normalise, split_measures
from dolfinx_fosls.problems.forms.validity import check_residuals
from dolfinx_fosls.problems.spaces import count_dofs


class Discretization:
    """Spaces and residuals r_k(U) = L_k U - F_k; the functional is sum ||r_k||^2.

    Attributes:
        spaces: A DOLFINx space for each field.
        is_cut: Whether a flux may jump across inner facets, in a `CutSpace`.
        functions: The U on which residuals and forms depend. It starts as zero apart from
            the essential values.
        views: The functions in the shapes that residuals see.
        essential: Each field's fixed degrees of freedom.
        residuals: The r_k.
    """

    def __init__(self, problem: Any, context: Context, formulation: Formulation) -> None:
        self.problem, self.context, self.formulation = problem, context, formulation
        self.domain, self.degree = context.domain, context.degree
        self.mesh = self.domain.mesh
        fields = formulation.fields

        self.spaces = {
            name: function_space(self.mesh, field.element(self.mesh, self.degree))
            for name, field in fields.items()
        }
        self.num_dofs = sum(map(count_dofs, self.spaces.values()))
        self.spaces = {name: with_jumps(fields[name], V) for name, V in self.spaces.items()}
        self.is_cut = any(isinstance(space, CutSpace) for space in self.spaces.values())
        self.functions = {name: new_function(V, name) for name, V in self.spaces.items()}
        self.views = {name: fields[name].view(f) for name, f in self.functions.items()}
        self.residuals = self.state(formulation.residuals)
        if not formulation.traits.well_posed:
            check_residuals(self.residuals, fields, self.functions)

        self.essential = {
            name: constrain(context, name, fields[name], V) for name, V in self.spaces.items()
        }
        self.impose_essential()

    def state(self, residuals: Callable[..., Any]) -> list[Residual]:
        """What a callable of the fields returns, in normal form."""
        return [
            normalise(number, term, measure, self.domain, self.degree)
            for number, (term, measure) in enumerate(split_measures(residuals(**self.views)))
        ]

    def impose_essential(self) -> None:
        """Write the essential values into the functions."""
        for name, fixed in self.essential.items():
            fixed.impose(self.functions[name].x.array)

    def pins(self, space: fem.FunctionSpace) -> np.ndarray:
        """Where a pinned unknown is held: local degrees of freedom. Collective."""
        if self.formulation.pins:
            return self.formulation.pins(space)
        first, last = space.dofmap.index_map.local_range
        return np.arange(int(first == 0 < last))

    def squared_residuals(self, weight: Any = 1) -> list[ufl.Form]:
        """The integral of weight * |r_k(U)|^2, for each k."""
        return [residual.squared(self.mesh, weight) for residual in self.residuals]
