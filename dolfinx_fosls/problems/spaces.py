"""The de Rham spaces in which a system's fields live."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.functions import element_of
from dolfinx_fosls.problems.boundary.conditions import Condition, as_conditions
from dolfinx_fosls.problems.forms.symbolic import Expr


@dataclass(frozen=True, eq=False, kw_only=True)
class Space:
    """A function space without a mesh.

    Attributes:
        shape: The shape of the field's values. In H1 and L2 it defaults to a scalar. In
            H(curl) and H(div) it defaults to one vector; `(rows, d)` or just `(rows,)` gives a
            matrix whose rows lie in the space.
        bcs: `Essential` conditions.
    """

    shape: Any = ()
    bcs: Any = ()

    family: ClassVar[str]

    def __post_init__(self) -> None:
        shape = self.shape if isinstance(self.shape, list | tuple) else (self.shape,)
        if not all(isinstance(size, Integral) and int(size) > 0 for size in shape):
            raise InputError(f"shape must hold positive integers, got {self.shape!r}")
        object.__setattr__(self, "shape", tuple(map(int, shape)))
        object.__setattr__(self, "bcs", as_conditions(self.bcs, Condition))

    def element(self, mesh: Any, degree: int) -> Any:
        """The Basix element for `degree`."""
        return element_of(self.family, mesh.basix_cell(), degree, self.shape)

    def view(self, function: Expr) -> Expr:
        """A function or argument on this space, in the shape that residuals see."""
        return function


class H1(Space):
    """Continuous Lagrange elements P_k."""

    family = "Lagrange"


@dataclass(frozen=True, eq=False, kw_only=True)
class L2(Space):
    """Discontinuous elements DG_(k-1).

    Attributes:
        degree: A fixed polynomial degree in place of k - 1, such as 0 for cell means.
    """

    degree: int | None = None

    family = "DG"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bcs:
            raise InputError("a field in L2 has no trace, so it takes no essential condition")
        if self.degree is not None and not (isinstance(self.degree, Integral) and self.degree >= 0):
            raise InputError(f"degree must be an integer of at least 0, got {self.degree!r}")

    def element(self, mesh: Any, degree: int) -> Any:
        return super().element(mesh, degree - 1 if self.degree is None else int(self.degree))


class MeanStress(L2):
    """Beside a `Stress`: of degree 1 at least, so that it can follow the trace of BDM_1."""

    def element(self, mesh: Any, degree: int) -> Any:
        return super().element(mesh, max(degree, 2))


class HoopStress(L2):
    """DG_k, which holds div(r sigma) for a row of a `Stress`."""

    def element(self, mesh: Any, degree: int) -> Any:
        return super().element(mesh, degree + 1)


class VectorSpace(Space):
    """A space of vector fields. DOLFINx cannot block those, so rows form a mixed element."""

    def element(self, mesh: Any, degree: int) -> Any:
        row = self._row(mesh.basix_cell(), degree)
        if self.shape[1:] not in ((), (mesh.geometry.dim,)):
            raise InputError(
                f"a field in {type(self).__name__} has rows of length {mesh.geometry.dim} on "
                f"this mesh, but shape is {self.shape}"
            )
        return basix.ufl.mixed_element([row] * self.shape[0]) if self.shape else row

    def _row(self, cell: Any, degree: int) -> Any:
        return element_of(self.family, cell, degree)

    def view(self, function: Expr) -> Expr:
        if not self.shape:
            return function
        entries = np.arange(function.ufl_shape[0]).reshape(self.shape[0], -1).tolist()
        return ufl.as_matrix([[function[i] for i in row] for row in entries])


class Hcurl(VectorSpace):
    """Nedelec elements of the first kind, N1curl_k."""

    family = "N1curl"


class Hdiv(VectorSpace):
    """Raviart-Thomas elements RT_k."""

    family = "RT"


class Stress(Hdiv):
    """Rows of a stress that is symmetric in the mean: BDM_1 at degree 1, where RT_1 would lock."""

    def _row(self, cell: Any, degree: int) -> Any:
        return element_of("BDM" if degree == 1 else "RT", cell, degree)


class FullFlux(Hdiv):
    """BDM_k. On stretched cells, RT_k cannot have a divergence without a large flux lengthwise."""

    family = "BDM"


def count_dofs(space: fem.FunctionSpace) -> int:
    """The global dimension of a DOLFINx space."""
    return int(space.dofmap.index_map.size_global * space.dofmap.index_map_bs)


def count_owned_dofs(space: fem.FunctionSpace) -> int:
    """How many of a DOLFINx space's degrees of freedom this rank owns."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)
