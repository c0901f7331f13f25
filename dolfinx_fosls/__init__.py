"""First-order system least squares on DOLFINx, compiled to exact PyTorch networks.

Names load on first use, so that solving does not import torch and `nn` does not import DOLFINx.
"""

from typing import TYPE_CHECKING, Any

from dolfinx_fosls.common import imports
from dolfinx_fosls.errors import (
    FileError,
    FoslsError,
    FoslsWarning,
    InputError,
    MeshError,
    MissingDependencyError,
    SolverError,
    UnsupportedError,
)

__version__ = "0.1.0"

# Subpackage -> the names that it contributes. Keep the imports for type checkers in step.
_PUBLIC: dict[str, list[str]] = {
    "mesh": [
        "Domain",
        "box",
        "extrude",
        "fichera",
        "l_shape",
        "read_mesh",
        "rectangle",
        "refine",
        "space_time_box",
    ],
    "problems": [
        "H1",
        "L2",
        "Dirichlet",
        "Elasticity",
        "Essential",
        "Hcurl",
        "Hdiv",
        "Helmholtz",
        "Maxwell",
        "Neumann",
        "OptimalControl",
        "Parabolic",
        "Poisson",
        "Stokes",
        "System",
        "Wave",
    ],
    "solvers": ["Solution", "Solver", "solve"],
    "adaptivity": ["Doerfler", "Maximum", "adapt", "adapt_levels"],
    "translate": [
        "LeastSquaresLoss",
        "VertexLoss",
        "basis_network",
        "estimate",
        "grow",
        "to_torch",
        "train_vertices",
    ],
    "nn": [],
    "plotting": [],
}

if TYPE_CHECKING:
    from dolfinx_fosls import adaptivity, mesh, nn, plotting, problems, solvers, translate
    from dolfinx_fosls.adaptivity import Doerfler, Maximum, adapt, adapt_levels
    from dolfinx_fosls.mesh import (
        Domain,
        box,
        extrude,
        fichera,
        l_shape,
        read_mesh,
        rectangle,
        refine,
        space_time_box,
    )
    from dolfinx_fosls.problems import (
        H1,
        L2,
        Dirichlet,
        Elasticity,
        Essential,
        Hcurl,
        Hdiv,
        Helmholtz,
        Maxwell,
        Neumann,
        OptimalControl,
        Parabolic,
        Poisson,
        Stokes,
        System,
        Wave,
    )
    from dolfinx_fosls.solvers import Solution, Solver, solve
    from dolfinx_fosls.translate import (
        LeastSquaresLoss,
        VertexLoss,
        basis_network,
        estimate,
        grow,
        to_torch,
        train_vertices,
    )

__all__ = [
    "H1",
    "L2",
    "Dirichlet",
    "Doerfler",
    "Domain",
    "Elasticity",
    "Essential",
    "FileError",
    "FoslsError",
    "FoslsWarning",
    "Hcurl",
    "Hdiv",
    "Helmholtz",
    "InputError",
    "LeastSquaresLoss",
    "Maximum",
    "Maxwell",
    "MeshError",
    "MissingDependencyError",
    "Neumann",
    "OptimalControl",
    "Parabolic",
    "Poisson",
    "Solution",
    "Solver",
    "SolverError",
    "Stokes",
    "System",
    "UnsupportedError",
    "VertexLoss",
    "Wave",
    "adapt",
    "adapt_levels",
    "adaptivity",
    "basis_network",
    "box",
    "estimate",
    "extrude",
    "fichera",
    "grow",
    "l_shape",
    "mesh",
    "nn",
    "plotting",
    "problems",
    "read_mesh",
    "rectangle",
    "refine",
    "solve",
    "solvers",
    "space_time_box",
    "to_torch",
    "train_vertices",
    "translate",
]

_HOME = {name: package for package, names in _PUBLIC.items() for name in names}
imports.load_mpi_before_dolfinx()


def __getattr__(name: str) -> Any:
    if name in _PUBLIC:
        return imports.require(f"{__name__}.{name}", f"dolfinx_fosls.{name}")
    if name in _HOME:
        package = imports.require(f"{__name__}.{_HOME[name]}", f"dolfinx_fosls.{name}")
        return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
