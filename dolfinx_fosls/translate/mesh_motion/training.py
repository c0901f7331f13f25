"""Training the hidden layers, which encode the positions of the mesh's vertices."""

from collections import deque
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError, MeshError, warn
from dolfinx_fosls.mesh import as_domain, refine
from dolfinx_fosls.mesh.bisection.prolongation import Prolongation
from dolfinx_fosls.nn.losses.tensors import as_rows
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.solvers import Solution, solve
from dolfinx_fosls.solvers.measuring.estimator import Estimator
from dolfinx_fosls.translate.mesh_motion.shape_derivative import VertexFunctional

_DISTORTION_WEIGHT = 0.02
_LEAST_VOLUME_KEPT = 0.25  # by any cell in one step
_MEMORY = 8
_STALLED = 1e-4  # relative decrease of the functional in three steps


class VertexLoss(torch.nn.Module):
    """The minimal functional as a differentiable function of the mesh's vertices.

    Each call solves for the output layer. Creating and calling it are collective, with the same
    vertices on all ranks. `train_vertices` is an optimiser made for it.

    Args:
        problem: What to solve. Its data must not be DOLFINx Functions.
        domain: The mesh to start from; it is not changed.
        degree: Of the elements.

    Attributes:
        vertices: The initial positions, (vertices, d), by the mesh's global numbers.
        cells: Rows of `vertices`, (cells, d + 1).
    """

    def __init__(self, problem: Problem, domain: Any, degree: int = 1) -> None:
        super().__init__()
        self._mesh = VertexFunctional(checked_problem(problem), as_domain(domain), degree)
        self.vertices = torch.tensor(self._mesh.points)
        self.cells = torch.tensor(self._mesh.cells)

    def forward(self, vertices: Any) -> Tensor:
        """The squared estimate of the solution with these vertices.

        Only that part of a displacement counts which keeps the shape of the boundary and of the
        interfaces, so the gradient has no other part.

        Raises:
            MeshError: A cell would be inverted.
        """
        return _Minimum.apply(self._checked(vertices), self._mesh)

    def solution(self, vertices: Any) -> Solution:
        """The solution on a new Domain with these vertices, and the same cells and tags."""
        mesh = self._mesh
        points = _admissible(mesh, self._checked(vertices))
        return solve(mesh.problem, mesh.domain(points), mesh.degree)

    def _checked(self, vertices: Any) -> Tensor:
        with collective_errors(self._mesh.comm):
            vertices = as_rows(vertices, self.vertices.shape[1], "vertices")
            if vertices.shape != self.vertices.shape or not vertices.isfinite().all():
                raise InputError(
                    f"the vertices must be finite and of shape {tuple(self.vertices.shape)}"
                )
        return vertices


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vertices: Tensor, mesh: VertexFunctional) -> Tensor:
        total = mesh.solve(_admissible(mesh, vertices)).sum()
        if ctx.needs_input_grad[0]:
            gradient = mesh.directions @ (mesh.directions.T @ mesh.gradient().ravel())
            ctx.gradient = vertices.new_tensor(gradient).view_as(vertices)
        return torch.tensor(total, device=vertices.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        return outer * ctx.gradient, None


@dataclass(frozen=True)
class VertexTraining:
    """What `train_vertices` returns.

    Attributes:
        solution: On the trained mesh, which is `solution.domain`.
        estimates: At the start and after each step.
    """

    solution: Solution
    estimates: list[float]


def train_vertices(
    problem: Problem, domain: Any, degree: int = 1, *, steps: int = 50
) -> VertexTraining:
    """Move the vertices so as to lower the estimate, at unchanged network size. Collective.

    Quasi-Newton steps on the vertices alternate with linear solves. No cell inverts, and the
    boundary, tagged facets and interfaces keep their shape.

    Args:
        problem: What to solve. Its data must not be DOLFINx Functions.
        domain: The mesh to start from; it is not changed.
        degree: Of the elements.
        steps: The most steps to take; it ends sooner when the estimate has stopped falling.

    Warns:
        FoslsWarning: The trained mesh's quadrature misses features of the data.
    """
    if not isinstance(steps, Integral) or isinstance(steps, bool) or steps < 0:
        raise InputError(f"steps must be a non-negative integer, got {steps!r}")
    mesh = VertexFunctional(checked_problem(problem), as_domain(domain), degree)
    state = _State(mesh, mesh.points)
    states = [(state.functional, state.objective)]
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    gradient = state.gradient() if steps and state.functional > 0 else np.zeros(0)
    while len(states) <= steps and gradient.any():
        found = _line_search(state, _direction(state, gradient, pairs), gradient)
        if found is None:
            if not pairs:
                break
            pairs.clear()
            continue
        state, step = found
        states.append((state.functional, state.objective))
        if not state.functional or (len(states) > 3 and states[-4][1] - states[-1][1] < _STALLED):
            break
        previous, gradient = gradient, state.gradient()
        if step @ (gradient - previous) > 0:
            pairs.append((step, gradient - previous))
    solution = solve(problem, mesh.domain(state.points), degree)
    _check_quadrature(solution)
    return VertexTraining(solution, [functional**0.5 for functional, _ in states])


class _State:
    """The objective at some vertices: the functional's logarithm plus the cells' distortion.

    The second part is small, and grows without bound as a cell goes flat.
    """

    def __init__(self, mesh: VertexFunctional, points: np.ndarray) -> None:
        self.mesh, self.points = mesh, points
        self.squares = mesh.solve(points)
        self.functional = float(self.squares.sum())
        self._leaf = torch.tensor(points, requires_grad=True)
        with torch.enable_grad():
            corners = self._leaf[mesh.cells]
            initial = torch.from_numpy(np.linalg.inv(_edges(mesh, mesh.points)))
            strain, dim = initial @ (corners[:, 1:] - corners[:, :1]), points.shape[1]
            distortion = (strain.square().sum((1, 2)) / dim).log() - 2 / dim * strain.det().log()
            self._penalty = _DISTORTION_WEIGHT * distortion.mean()
        logarithm = np.log(self.functional) if self.functional else -np.inf
        self.objective = logarithm + self._penalty.item()

    def gradient(self) -> np.ndarray:
        """Along the admissible directions. This must be the mesh's latest state."""
        (penalty,) = torch.autograd.grad(self._penalty, self._leaf)
        gradient = self.mesh.gradient() / self.functional + penalty.numpy()
        return self.mesh.directions.T @ gradient.ravel()

    def metric(self) -> sp.csc_array:
        """A model of the Hessian: a displacement's squared gradient, weighted by the indicators."""
        mesh, dim = self.mesh, self.points.shape[1]
        slopes = np.linalg.inv(_edges(mesh, self.points)) @ np.c_[-np.ones(dim), np.eye(dim)]
        weights = self.squares / self.functional + 0.2 / len(self.squares)
        local = weights[:, None, None] * (slopes.transpose(0, 2, 1) @ slopes)
        where = (mesh.cells.repeat(dim + 1, axis=1).ravel(), np.tile(mesh.cells, dim + 1).ravel())
        scalar = sp.csr_array((local.ravel(), where), shape=(len(self.points),) * 2)
        return (mesh.directions.T @ sp.kron(scalar, sp.eye_array(dim)) @ mesh.directions).tocsc()


def _direction(state: _State, gradient: np.ndarray, pairs: deque) -> np.ndarray:
    """L-BFGS's two loops around the state's metric, which torch's L-BFGS has no place for."""
    inverse = splu(state.metric(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    direction, weights = -gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    direction = inverse(direction)
    if pairs:
        step, change = pairs[-1]
        direction *= step @ change / (change @ inverse(change))
    for step, change in pairs:
        direction += (weights.pop() - change @ direction / (step @ change)) * step
    return direction


def _line_search(
    state: _State, direction: np.ndarray, gradient: np.ndarray
) -> tuple[_State, np.ndarray] | None:
    """The first of ever shorter steps that squeezes no cell much and lowers the estimate."""
    mesh, solves = state.mesh, 0
    for halvings in range(40):
        step = direction / 2**halvings
        # One rank's, so that rounding cannot send the ranks different ways.
        step = mesh.comm.bcast(step)
        points = state.points + (mesh.directions @ step).reshape(state.points.shape)
        if _volume_ratios(mesh, points, state.points).min() < _LEAST_VOLUME_KEPT:
            continue
        try:
            trial = _State(mesh, points)
        except MeshError:
            continue
        enough = trial.objective <= state.objective + 1e-4 * (gradient @ step)
        if mesh.comm.bcast(enough and trial.functional <= state.functional):
            return trial, step
        if (solves := solves + 1) == 6:
            break
    return None


def _edges(mesh: VertexFunctional, points: np.ndarray) -> np.ndarray:
    corners = points[mesh.cells]
    return corners[:, 1:] - corners[:, :1]


def _volume_ratios(mesh: VertexFunctional, points: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.linalg.det(_edges(mesh, points)) / np.linalg.det(_edges(mesh, before))


def _admissible(mesh: VertexFunctional, vertices: Tensor) -> np.ndarray:
    """The vertices without the forbidden part of their displacement."""
    shift = (vertices.detach().cpu().double().numpy() - mesh.points).ravel()
    points = mesh.points + (mesh.directions @ (mesh.directions.T @ shift)).reshape(vertices.shape)
    points = mesh.comm.bcast(points)
    inverted = (_volume_ratios(mesh, points, mesh.points) <= 0).sum()
    if inverted:
        raise MeshError(f"these vertices would invert {inverted} cells: take a shorter step")
    return points


def _check_quadrature(solution: Solution) -> None:
    """An optimiser may learn to hide sharp data between quadrature points: look more closely."""
    finer = refine(solution.domain, bisections=solution.domain.dim)
    discretization = solution.problem.discretize(finer, solution.degree)
    estimator, prolong = Estimator(discretization), Prolongation(solution.domain.mesh, finer.mesh)
    rounding = 1e-8 * estimator.functional() ** 0.5
    for name, function in discretization.functions.items():
        prolong(solution[name], function)
    closer = estimator.functional() ** 0.5
    if closer > 1.1 * solution.estimate + rounding:
        warn(
            f"the estimate on the trained mesh is {solution.estimate:.3g}, but {closer:.3g} with "
            "a finer quadrature: the mesh does not resolve the data, so start from a finer one"
        )
