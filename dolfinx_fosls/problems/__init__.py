"""PDEs as first-order systems: spaces, data, boundary conditions and residuals."""

from typing import TYPE_CHECKING

from dolfinx_fosls.problems.boundary.kinds import Absorbing as Absorbing
from dolfinx_fosls.problems.boundary.kinds import Dirichlet as Dirichlet
from dolfinx_fosls.problems.boundary.kinds import Essential as Essential
from dolfinx_fosls.problems.boundary.kinds import Neumann as Neumann
from dolfinx_fosls.problems.boundary.kinds import Outflow as Outflow
from dolfinx_fosls.problems.boundary.kinds import Pressure as Pressure
from dolfinx_fosls.problems.boundary.kinds import Robin as Robin
from dolfinx_fosls.problems.boundary.kinds import Slip as Slip
from dolfinx_fosls.problems.problem import Problem as Problem
from dolfinx_fosls.problems.registry import *  # noqa: F403
from dolfinx_fosls.problems.spaces import H1 as H1
from dolfinx_fosls.problems.spaces import L2 as L2
from dolfinx_fosls.problems.spaces import Hcurl as Hcurl
from dolfinx_fosls.problems.spaces import Hdiv as Hdiv
from dolfinx_fosls.problems.system import System as System

if not TYPE_CHECKING:  # Type checkers cannot evaluate this, and go by the imports.
    __all__ = sorted(name for name, value in vars().items() if isinstance(value, type))
