"""Problems: first-order systems stated without a mesh."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import as_domain
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Formulation
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import Space


class Problem(ABC):
    """Base of `System` and the built-in PDEs. Its methods serve the package, not its users."""

    @property
    def space_time(self) -> bool:
        """Whether x[0] is time."""
        return False

    @abstractmethod
    def spaces(self, dim: int) -> Mapping[str, Space]:
        """The fields' spaces on a mesh of dimension `dim`; conditions may be left out."""

    @abstractmethod
    def formulate(self, context: Context) -> Formulation:
        """State fields and residuals on the context's mesh."""

    def discretize(
        self, domain: Any, degree: int = 1, *, like: Discretization | None = None
    ) -> Discretization:
        """Build spaces, constraints and residuals; `like` lends its spaces. Collective."""
        context = _context(domain, degree)
        return Discretization(self, context, self.formulate(context), like)

    def count_dofs(self, domain: Any, degree: int = 1) -> int:
        """The `num_dofs` that a solve would have, without building spaces. Collective."""
        context = _context(domain, degree)
        mesh = context.domain.mesh
        total = 0
        for field in self.spaces(context.dim).values():
            element = field.element(mesh, degree)
            for dim, dofs in enumerate(element.num_entity_dofs):
                if dofs[0]:
                    mesh.topology.create_entities(dim)
                    total += dofs[0] * mesh.topology.index_map(dim).size_global
        return total


def _context(domain: Any, degree: int) -> Context:
    if not isinstance(degree, Integral) or isinstance(degree, bool) or degree < 1:
        raise InputError(f"degree must be an integer of at least 1, got {degree!r}")
    return Context(as_domain(domain), int(degree))


class System(Problem):
    """A linear PDE of your own, as residuals whose squared L2 norms are minimised.

    Args:
        fields: The unknowns by name, each in `H1`, `Hcurl`, `Hdiv` or `L2`.
        residuals: Called as `residuals(domain, **fields)` on each mesh. It returns a list of
            UFL expressions, affine in the fields; an entry may be `(expression, measure)`.
            No weights are added.
    """

    def __init__(self, fields: Mapping[str, Space], residuals: Callable[..., Any]) -> None:
        if not isinstance(fields, Mapping) or not fields:
            raise InputError("fields must be a non-empty dict, such as {'u': fosls.H1()}")
        for name, field in fields.items():
            if not isinstance(name, str) or not isinstance(field, Space):
                raise InputError(
                    f"field {name!r} must be H1(), Hcurl(), Hdiv() or L2(), got {field!r}"
                )
        try:
            inspect.signature(residuals).bind(None, **fields)
        except (TypeError, ValueError) as error:
            arguments = ", ".join(["domain", *fields])
            raise InputError(f"residuals must be a callable of ({arguments}): {error}") from None
        self.fields = dict(fields)
        self.residuals = residuals

    def spaces(self, dim: int) -> Mapping[str, Space]:
        return self.fields

    def formulate(self, context: Context) -> Formulation:
        def residuals(**fields: Expr) -> Any:
            with collective_errors(context.domain.comm, "evaluating the residuals"):
                return self.residuals(context.domain, **fields)

        return Formulation(self.fields, residuals, users_own=True)
