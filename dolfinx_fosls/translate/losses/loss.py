"""A problem's least-squares functional as a torch loss."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import as_domain
from dolfinx_fosls.nn.losses.loss import Loss
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.solvers.audit import as_it_stands
from dolfinx_fosls.solvers.solution import Solution
from dolfinx_fosls.translate.losses.assembly import FunctionalBuilder
from dolfinx_fosls.translate.losses.decomposition import base_point, checked_ranges
from dolfinx_fosls.translate.networks.building import to_torch
from dolfinx_fosls.translate.networks.coefficients import CoefficientMap


class LeastSquaresLoss(Loss):
    """The functional ||F - L U||^2 of a network's free coefficients, batched and differentiable.

    It uses the quadrature of `solve`, so its root is the `estimate` of the same function, and
    essential conditions hold exactly. Creating it is collective and gives every rank the whole
    loss; evaluating it does not communicate. It holds no balance law exactly, so its minimum is
    the plain one; `to_solution` warns where that is far off. See `fosls.nn.Loss` for the other
    methods.

    Args:
        problem: What to solve. With `parameters`, a callable that takes those by keyword and
            returns the problem.
        domain: A `Domain` or a DOLFINx mesh.
        degree: Of the elements.
        parameters: The range (low, high) of each parameter of a family, by name. The residuals
            must be affine in them, or in their squares, roots or inverses.

    Raises:
        UnsupportedError: The family depends on its parameters in another way.
    """

    # DOLFINx objects cannot be pickled, so another process gets the `Loss`, which needs none.
    _rebuilt = ("_source",)

    def __init__(
        self,
        problem: Problem | Callable[..., Problem],
        domain: Any,
        degree: int = 1,
        *,
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        source = _Source(problem, domain, degree, parameters)
        builder = FunctionalBuilder(source.first, source.mapping)
        if source.names:
            super().__init__(builder.parametric(source.member, source.names, source.ranges))
        else:
            super().__init__(builder.single())
        self._source = source

    def to_solution(self, coefficients: Any, parameters: Any = None) -> Solution:
        """The Solution with these free coefficients, with its estimate and bound.

        Collective; all ranks must pass the same values. Unlike `solve`, it leaves a mode that
        the functional does not see, such as a constant pressure, as it is.
        """
        source = self._source
        with collective_errors(source.domain.comm):
            whole = self._one(coefficients, parameters).cpu().double().numpy()
            point = self._functional.terms.checked(parameters).detach().cpu().double().numpy()
        discretization = source.member(point)
        for name, function in discretization.functions.items():
            function.x.array[:] = source.mapping.matrices[name] @ whole
            function.x.scatter_forward()
        discretization.impose_essential()
        return as_it_stands(discretization)

    def from_solution(self, solution: Solution, parameters: Any = None) -> Tensor:
        """The free coefficients of a Solution on this loss's domain and degree. Collective."""
        if not isinstance(solution, Solution):
            raise InputError(f"from_solution takes a Solution, not a {type(solution).__name__}")
        return self.from_network(to_torch(solution), parameters).detach().to(self._like)


class _Source:
    """A problem, or a family of them, on a domain."""

    def __init__(self, problem: Any, domain: Any, degree: int, parameters: Any) -> None:
        self.ranges = np.empty((0, 2)) if parameters is None else checked_ranges(parameters)
        self.names = list(parameters or ())
        if self.names and (isinstance(problem, Problem) or not callable(problem)):
            raise InputError(
                f"with parameters, pass a function of ({', '.join(self.names)}) that returns "
                f"the problem, not a {type(problem).__name__}"
            )
        self.problem, self.domain, self.degree = problem, as_domain(domain), degree
        self.first = self._problem(base_point(self.ranges)).discretize(self.domain, degree)
        self.mapping = CoefficientMap(self.first.spaces)

    def __deepcopy__(self, memo: dict) -> "_Source":
        return self

    def member(self, point: np.ndarray) -> Discretization:
        """A new discretization."""
        return self._problem(point).discretize(self.domain, self.degree)

    def _problem(self, point: np.ndarray) -> Problem:
        if not self.names:
            return checked_problem(self.problem)
        with collective_errors(self.domain.comm, "making a member of the family"):
            values = dict(zip(self.names, point.tolist(), strict=True))
            return checked_problem(self.problem(**values))
