"""First-order system least squares on DOLFINx, compiled to exact PyTorch networks.

Names load on first use, so that solving does not import torch and `nn` does not import DOLFINx.
"""

from typing import TYPE_CHECKING, Any

from dolfinx_fosls import _imports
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
        "read_mesh",
        "refine",
        "rectangle",
        "box",
        "l_shape",
        "fichera",
        "space_time_box",
        "extrude",
    ],
    "problems": [
        "System",
        "H1",
        "Hcurl",
        "Hdiv",
        "L2",
        "Essential",
        "Dirichlet",
        "Neumann",
        "Poisson",
        "Helmholtz",
        "Elasticity",
        "Maxwell",
        "Stokes",
        "Parabolic",
        "Wave",
        "OptimalControl",
    ],
    "solvers": ["solve", "Solution", "Solver"],
    "adaptivity": ["adapt", "adapt_levels", "Doerfler", "Maximum"],
    "translate": ["to_torch", "grow", "basis_network", "LeastSquaresLoss", "estimate"],
    "nn": [],
    "plotting": [],
}

if TYPE_CHECKING:
    pass

__all__ = [
    "FileError",
    "FoslsError",
    "FoslsWarning",
    "InputError",
    "MeshError",
    "MissingDependencyError",
    "SolverError",
    "UnsupportedError",
]

_HOME = {name: package for package, names in _PUBLIC.items() for name in names}
_imports.load_mpi_before_dolfinx()


def __getattr__(name: str) -> Any:
    if name in _PUBLIC:
        return _imports.require(f"{__name__}.{name}", f"dolfinx_fosls.{name}")
    if name in _HOME:
        package = _imports.require(f"{__name__}.{_HOME[name]}", f"dolfinx_fosls.{name}")
        return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_PUBLIC, *_HOME, "__version__"})
