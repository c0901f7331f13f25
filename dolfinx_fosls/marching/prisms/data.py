"""A problem's data, in any of its forms, as values at places and times.

No mesh of space-time exists, so a UFL callable gets a symbolic (t, x) and NumPy evaluates it.
"""

from collections.abc import Callable, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.problems.data import callables
from dolfinx_fosls.problems.data.callables import Shape, shape_error
from dolfinx_fosls.problems.data.context import Data, constant_array, is_constant
from dolfinx_fosls.problems.data.evaluation import can_evaluate, evaluate_on_grid
from dolfinx_fosls.problems.data.regions import partition
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.symbolic import Expr, Number, bind, nodes, rewrite, without_normal

type Sampler = Callable[[np.ndarray], np.ndarray]
"""Maps times to values (time, *shape, point, place)."""


class Datum:
    """Call it with times for values (time, *shape, point, place); a scalar has one component.

    Creating and calling it are collective.

    Attributes:
        may_change: Whether it could depend on time. If not, it is sampled once.
        is_formula: Whether it holds callables, and no Functions.
    """

    def __init__(
        self, value: Data, name: str, places: Places, duration: float, *shapes: Shape
    ) -> None:
        self.name, self.places, self._duration = name, places, duration
        self.may_change, self._comm = False, places.domain.comm
        self._value, self._shapes = value, shapes
        self._has_callables = self._has_functions = False
        self._sampler = self._convert(value, name, list(shapes or [()]), slice(None))
        self.is_formula = self._has_callables and not self._has_functions
        self._steady: np.ndarray | None = None

    def elsewhere(self, places: Places) -> "Datum":
        """The same data at other places."""
        return Datum(self._value, self.name, places, self._duration, *self._shapes)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if self._steady is not None:
            return self._steady
        with collective_errors(self._comm, f"evaluating {self.name}"):
            values = self._sampler(times if self.may_change else times[:1])
            if not np.isfinite(values).all():
                when = f" between t = {times[0]:g} and {times[-1]:g}" * self.may_change
                raise InputError(f"{self.name} has NaN or infinite values{when}")
        if len(values) > 1 and (values[1:] == values[0]).all():
            values = values[:1]
        values = values[:, None] if values.ndim == 3 else values
        self._steady = None if self.may_change else values
        return values

    def _convert(self, value: Data, name: str, shapes: list[Shape], chosen: Any) -> Sampler:
        """A sampler on the `chosen` places."""
        if isinstance(value, Mapping):
            return self._by_region(value, name, shapes, chosen)
        if is_constant(value):
            array = constant_array(value, name, shapes)
            return lambda _: array[None, ..., None, None]
        if isinstance(value, list | tuple):
            parts = list(dict.fromkeys(s[1:] for s in shapes if s[:1] == (len(value),)))
            if not parts:
                raise shape_error(name, (len(value),), shapes)
            items = [self._convert(v, f"{name}[{i}]", parts, chosen) for i, v in enumerate(value)]
            return lambda times: np.stack(np.broadcast_arrays(*(f(times) for f in items)), axis=1)
        symbolic, domain = value, self.places.domain
        if not isinstance(value, ufl.core.expr.Expr):
            if not callable(value):
                raise InputError(
                    f"{name} must be a number, an array, a callable of (t, x), a dict by region, "
                    f"or a DOLFINx Function or Constant; got {value!r}"
                )
            cylinder: Any = SimpleNamespace(
                comm=domain.comm,
                dim=domain.dim + 1,
                mesh=_space_time(domain.dim),
                bounding_box=np.c_[[0, self._duration], domain.bounding_box],
            )
            symbolic, self._has_callables = callables.as_symbolic(value, cylinder), True
        if symbolic is None:
            return self._numeric(value, name, shapes, chosen)
        if isinstance(symbolic, ufl.classes.Zero) and not symbolic.ufl_shape:
            return self._convert(0.0, name, shapes, chosen)
        if symbolic.ufl_shape not in shapes:
            raise shape_error(name, symbolic.ufl_shape, shapes)
        return self._symbolic(expand_derivatives(symbolic), name, chosen)

    def _symbolic(self, expression: Expr, name: str, chosen: Any) -> Sampler:
        domain = self.places.domain
        both = ufl.SpatialCoordinate(_space_time(domain.dim))
        coordinates = {n for n in nodes(expression) if isinstance(n, ufl.SpatialCoordinate)}
        if not can_evaluate(expression) or coordinates - {both}:
            return self._compiled(expression, name, chosen)
        origin = evaluate_on_grid(expression, [np.zeros(2), *np.zeros((domain.dim, 1))])
        if np.iscomplexobj(origin):
            raise InputError(f"{name} has complex values, which only Helmholtz takes")
        self.may_change |= origin.shape[-1] == 2
        x = self.places.points[:, None][..., chosen]
        return lambda times: np.moveaxis(
            evaluate_on_grid(expression, [times[:, None, None], *x]), -3, 0
        )

    def _compiled(self, expression: Expr, name: str, chosen: Any) -> Sampler:
        """For data that holds Functions on the spatial mesh."""
        places, mesh = self.places, self.places.domain.mesh
        both, now = ufl.SpatialCoordinate(_space_time(places.domain.dim)), Number(mesh, 0.0)
        self._has_functions = True
        self.may_change |= both in set(nodes(expression))
        here = ufl.as_vector([now, *ufl.SpatialCoordinate(mesh)])
        expression = rewrite(expression, lambda node: here if node == both else None)
        try:
            expression = without_normal(bind(expression, places.domain), name)
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None
        compiled = compile_expression(mesh, expression, np.vstack(list(places.reference)))
        cells = places.cells[chosen].astype(np.int32)
        sides = 0 if places.sides is None else places.sides[chosen]
        shape = (len(cells), *places.reference.shape[:2], *expression.ufl_shape)

        def at(time: float) -> np.ndarray:
            now.value = time
            values = compiled.eval(mesh, cells).reshape(shape)[np.arange(len(cells)), sides]
            return np.moveaxis(values, (0, 1), (-1, -2))

        return lambda times: np.array([at(time) for time in times])

    def _numeric(self, function: Any, name: str, shapes: list[Shape], chosen: Any) -> Sampler:
        self.may_change, x = True, self.places.points[..., chosen]
        flat = x.reshape(len(x), x[0].size)

        def sample(times: np.ndarray, check: bool = False) -> np.ndarray:
            points = np.vstack([np.repeat(times, flat.shape[1]), np.tile(flat, len(times))])
            return callables.sample(function, points.T, shapes, name, check=check)

        with collective_errors(self._comm, f"evaluating {name} (as UFL, then as NumPy code)"):
            trial = np.array([0.0, 0.37 * self._duration])
            index = shapes.index(sample(trial, check=True).shape[1:]) if x.size else 0
        shape = shapes[self._comm.allreduce(index, op=MPI.MAX)]

        def sampler(times: np.ndarray) -> np.ndarray:
            values = sample(times) if x.size else np.zeros(0)
            return np.moveaxis(values.reshape(len(times), *x.shape[1:], *shape), (1, 2), (-2, -1))

        return sampler

    def _by_region(
        self, table: Mapping[Any, Data], name: str, shapes: list[Shape], chosen: Any
    ) -> Sampler:
        domain, within = self.places.domain, np.arange(len(self.places.cells))[chosen]
        keys = {in_space(key, domain.dim, self._duration): None for key in table}
        masks = [np.isin(self.places.cells[within], c) for c in partition(domain, keys, name)]
        samplers = [
            self._convert(value, f"{name}[{key!r}]", shapes, within[mask])
            for (key, value), mask in zip(table.items(), masks, strict=True)
        ]

        def sampler(times: np.ndarray) -> np.ndarray:
            pieces = [piece(times) for piece in samplers]
            if len(ranks := {piece.ndim for piece in pieces}) > 1:
                if ranks != {3, 5}:
                    raise InputError(f"{name} has values of different shapes")
                identity = np.eye(domain.dim)[..., None, None]
                pieces = [p if p.ndim == 5 else p[:, None, None] * identity for p in pieces]
            values = np.empty((*np.broadcast_shapes(*(p.shape[:-1] for p in pieces)), len(within)))
            for piece, mask in zip(pieces, masks, strict=True):
                values[..., mask] = piece
            return values

        return sampler


class NormalFlux(Datum):
    """The normal part of a flux on facets, given as such or as the whole flux."""

    def __init__(self, value: Data, places: Places, duration: float) -> None:
        super().__init__(value, "the Neumann value", places, duration, (), (places.domain.dim,))

    def elsewhere(self, places: Places) -> Datum:
        return NormalFlux(self._value, places, self._duration)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = super().__call__(times)
        if values.shape[1] == 1:
            return values
        return (values * self.places.normals[:, None]).sum(axis=1, keepdims=True)


def least(datum: Datum, values: np.ndarray, may_vanish: bool = False) -> np.ndarray:
    """A coefficient's least eigenvalue at each point, checked to be positive. Collective."""
    comm, what = datum.places.domain.comm, "positive"
    if values.ndim == 5:
        skew = np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2))
        if any_rank(comm, (skew > 1e-12 * np.abs(values).max(axis=(1, 2))).any()):
            raise InputError(f"{datum.name} must be a symmetric matrix")
        values = np.linalg.eigvalsh(np.moveaxis(values, (1, 2), (3, 4)))[:, None, ..., 0]
        what = "positive definite"
    low = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    if low < 0 or (low == 0 and not may_vanish):
        demand = "not be negative" if may_vanish else f"be {what}"
        raise InputError(f"{datum.name} must {demand}, but reaches {low:g}")
    return values


def in_space(selector: Any, dim: int, duration: float) -> Any:
    """A selector for the spatial mesh, from one whose markers take (t, x)."""
    if isinstance(selector, list | tuple):
        return type(selector)(in_space(item, dim, duration) for item in selector)
    if not callable(selector):
        return selector

    def marker(x: np.ndarray) -> Any:
        times = duration * np.array([0.0, 0.13, 0.37, 0.5, 0.79, 1.0])
        first, *others = (selector(np.vstack([np.full(x.shape[1], t), x[:dim]])) for t in times)
        if not all(np.array_equal(first, other) for other in others):
            raise UnsupportedError(
                "a marker selects different parts at different times, which march cannot follow; "
                "like all data it takes (t, x), so space starts at x[1]"
            )
        return first

    marker.__name__ = getattr(selector, "__name__", "a marker")
    return marker


@cache
def _space_time(dim: int) -> ufl.Mesh:
    """A symbolic mesh whose coordinates are (t, x). Nothing is ever integrated over it."""
    return ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(dim + 1,)))
