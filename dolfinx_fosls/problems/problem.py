"""What every problem offers to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import as_domain
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Formulation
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

    def spaces_on(self, context: Context) -> Mapping[str, Space]:
        """Those that the formulation has on this mesh. Collective."""
        return self.spaces(context.dim)

    @abstractmethod
    def formulate(self, context: Context) -> Formulation:
        """State fields and residuals on the context's mesh."""

    def in_form(self, conservative: bool, *, insist: bool = False) -> "Problem":
        """The problem in that form, if it has both and the user chose none, or with `insist`."""
        return self

    def origin_of(self, derived: str) -> tuple[str, Callable[[Any], Any]] | None:
        """The field and the linear map that give a derived function, if there are such."""
        return None

    def discretize(self, domain: Any, degree: int = 1) -> Discretization:
        """Build spaces, essential values and residuals. Collective."""
        context = _context(domain, degree)
        return Discretization(self, context, self.formulate(context))

    def count_dofs(self, domain: Any, degree: int = 1) -> int:
        """The `num_dofs` that a solve would have, without building spaces. Collective."""
        context = _context(domain, degree)
        mesh = context.domain.mesh
        total = 0
        for field in self.spaces_on(context).values():
            element = field.element(mesh, degree)
            for dim, dofs in enumerate(element.num_entity_dofs):
                if dofs[0]:
                    mesh.topology.create_entities(dim)
                    total += dofs[0] * mesh.topology.index_map(dim).size_global
        return total


def checked_problem(problem: Any) -> Problem:
    """Refuse what is neither a built-in PDE nor a System."""
    if not isinstance(problem, Problem):
        raise InputError(
            "expected a problem: a PDE such as fosls.Poisson(f=1.0), or a System; got a "
            f"{type(problem).__name__}"
        )
    return problem


def _context(domain: Any, degree: int) -> Context:
    if not isinstance(degree, Integral) or isinstance(degree, bool) or degree < 1:
        raise InputError(f"degree must be an integer of at least 1, got {degree!r}")
    return Context(as_domain(domain), int(degree))
