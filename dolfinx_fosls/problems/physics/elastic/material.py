"""An isotropic elastic material, from either pair of moduli, and its thermal strain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.problems.data.coefficients import Coefficient, with_range
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.symbolic import Expr

_LARGEST_LIKELY_STRAIN = 0.5


@dataclass(frozen=True)
class Material:
    """The law sigma = 2 mu eps + lam tr(eps) I - bulk * expansion / dim * I.

    Attributes:
        lam: In plane stress, the value that holds within the plane.
        mu: The shear modulus.
        thermal_strain: By how much each length grows if nothing resists.
        dim: The size of the matrices in the law.
        is_plane_strain: Whether a third length is held fixed.
    """

    lam: Coefficient
    mu: Coefficient
    thermal_strain: Expr
    dim: int
    is_plane_strain: bool

    @property
    def shear(self) -> Expr:
        """The law's eigenvalue on trace-free matrices."""
        return 2 * self.mu.value

    @property
    def bulk(self) -> Expr:
        """Its eigenvalue on multiples of the identity."""
        return self.shear + self.dim * self.lam.value

    def expansion(self, context: Context) -> Expr:
        """The trace of the strain at which the stress in the law vanishes."""
        # What cannot grow across the plane partly grows within it.
        sideways = context.number(self.is_plane_strain) * self.lam.value / self.bulk
        return self.dim * (1 + sideways) * self.thermal_strain


def material_of(context: Context, problem: Any, dim: int) -> Material:
    """That of an `Elasticity` problem, for a law with `dim` axes. Collective."""
    if problem.plane not in ("strain", "stress"):
        raise InputError(f"plane must be 'strain' or 'stress', got {problem.plane!r}")
    is_thin = problem.plane == "stress"
    if is_thin and dim != 2:
        raise InputError("plane='stress' is for flat plates: a 2D mesh, and no axisymmetry")
    given = [name for name in ("E", "nu", "lam", "mu") if getattr(problem, name) is not None]
    if given == ["E", "nu"]:
        lam, mu = _from_young(context, problem.E, problem.nu, is_thin)
    elif given == ["lam", "mu"]:
        lam, mu = _from_lame(context, problem.lam, problem.mu, dim, is_thin)
    else:
        got = ", ".join(given) or "none of them"
        raise InputError(f"the material takes either E and nu, or lam and mu; got {got}")
    strain = context.data(_without_solutions(problem.thermal_strain), "thermal_strain")
    return Material(lam, mu, strain, dim, dim == 2 and not is_thin)


def _from_young(
    context: Context, modulus: Data, ratio: Data, is_thin: bool
) -> tuple[Coefficient, Coefficient]:
    young, nu = context.coefficient(modulus, "E"), context.coefficient(ratio, "nu", positive=False)
    if nu.low <= -1 or nu.high > 0.5:
        raise InputError(
            f"nu must lie between -1 and 0.5, but reaches {nu.low if nu.low <= -1 else nu.high:g}"
        )
    if nu.high == 0.5 and not is_thin:
        raise InputError(
            "nu = 0.5 makes lam infinite, except in plane stress; for an incompressible material "
            "take 0.499999, which does not lock"
        )

    def lam(young: Any, nu: Any) -> Any:
        return young * nu / ((1 + nu) * (1 - nu if is_thin else 1 - 2 * nu))

    def mu(young: Any, nu: Any) -> Any:
        return young / (2 * (1 + nu))

    # In the order of `_from_lame`, by which UFL sorts them, so that both pairs share their forms.
    shear = _combined(context, mu, young, nu)
    return _combined(context, lam, young, nu), shear


def _from_lame(
    context: Context, first: Data, second: Data, dim: int, is_thin: bool
) -> tuple[Coefficient, Coefficient]:
    mu, lam = context.coefficient(second, "mu"), context.coefficient(first, "lam", positive=False)
    if lam.low < 0:
        axes = 3 if is_thin else dim
        context.coefficient(2 * mu.value + axes * lam.value, f"2 mu + {axes} lam")
    if is_thin:
        lam = _combined(context, lambda lam, mu: 2 * lam * mu / (lam + 2 * mu), lam, mu)
    return lam, mu


def _combined(context: Context, formula: Callable[..., Any], *given: Coefficient) -> Coefficient:
    """Numbers stay numbers and cell values stay cell values, so that no other form compiles."""
    values = [coefficient.value for coefficient in given]
    if all(isinstance(value, fem.Constant) for value in values):
        result = context.number(formula(*(value.value for value in values)))
    elif all(value._ufl_is_terminal_ and value.is_cellwise_constant() for value in values):
        result = context.cellwise([(np.zeros(0, dtype=np.int32), np.array(0.0))])
        dofs = result.function_space.dofmap.list[: context.sizes.count, 0]
        result.x.array[dofs] = formula(*(coefficient.lowest for coefficient in given))
        result.x.scatter_forward()
    else:
        result = formula(*values)
    return with_range(context.domain.comm, result, context.values(result), "the material")


def _without_solutions(strain: Data) -> Data:
    """With its field u in place of each Solution, whose class this package cannot import."""
    if isinstance(strain, Mapping):
        return {region: _without_solutions(value) for region, value in strain.items()}
    if not isinstance(fields := getattr(strain, "fields", None), Mapping):
        return strain
    if "u" not in fields:
        raise InputError(f"thermal_strain needs one of the fields {', '.join(fields)}, by name")
    largest = strain.domain.comm.allreduce(np.abs(fields["u"].x.array).max(initial=0), MPI.MAX)
    if largest > _LARGEST_LIKELY_STRAIN:
        warn(
            f"thermal_strain is a Solution whose u reaches {largest:.3g}, and is taken as the "
            "strain itself; for a temperature, pass alpha * (solution['u'] - reference)"
        )
    return fields["u"]
