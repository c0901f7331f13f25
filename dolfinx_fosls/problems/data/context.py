"""A problem's data, in any of its forms, as UFL expressions on one mesh."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank, require_communicators
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.data import callables, sampling
from dolfinx_fosls.problems.data.callables import Shape, shape_error
from dolfinx_fosls.problems.data.coefficients import Coefficient, with_range
from dolfinx_fosls.problems.data.probing import Piece, Probe, Prober
from dolfinx_fosls.problems.data.regions import partition, same_shape
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.symbolic import Expr, Number, bind, without_normal

type Data = Any
"""A number or array, a callable of x (UFL or NumPy), a dict by region, a Function or Constant."""

type Sampler = Callable[[Any, str, list[Shape], np.ndarray], Expr]
"""Interpolates a NumPy callable, given its name, its possible shapes and the cells."""


class Context:
    """What a problem needs to state itself on one mesh. All methods are collective.

    Attributes:
        data_degree: Of the polynomials that stand in for NumPy callables; by default degree + 1.
        has_samples: Whether any such callable has been stated.
    """

    def __init__(self, domain: Domain, degree: int, data_degree: int | None = None) -> None:
        require_communicators(domain.comm)
        self.domain = domain
        self.degree = degree
        self.data_degree, self.has_samples = data_degree or degree + 1, False
        self.dim: int = domain.dim
        self.num_cells = len(domain.mesh.geometry.dofmaps[0])
        self.sizes = CellSizes(domain.mesh)
        # Whether a free body takes any loads, as the adjoint problem of a quantity needs.
        self.spreads_imbalance = False
        self._named: list[tuple[str, Expr]] = []
        self._named_on_facets: list[str] = []
        self._prober = Prober(domain, self.data_degree - 1)

    def number(self, value: Any) -> Expr:
        """A Constant, so that another value compiles no other form."""
        return Number(self.domain.mesh, value)

    def length(self, given: float | None, *, first_axis: int = 0) -> float:
        """The length scale: `given`, or the longest side of the bounding box."""
        if given is None:
            low, high = self.domain.bounding_box
            return float((high - low)[first_axis:].max())
        return positive_number(given, "length")

    def data(self, value: Data, name: str, *shapes: Shape) -> Expr:
        """Convert data that must have one of `shapes` (default: a scalar). 0 has every shape."""
        expression = self._state(value, name, shapes, self._sample_inside)
        self._named.append((name, expression))
        return expression

    def facet_data(self, value: Data, name: str, facets: np.ndarray, *shapes: Shape) -> Expr:
        """Convert data that is only ever integrated over these boundary `facets`."""

        def sampler(function: Any, name: str, shapes: list[Shape], cells: np.ndarray) -> Expr:
            return sampling.on_facets(function, self.domain, cells, facets, shapes, name, degree)

        degree = self.data_degree
        self._named_on_facets.append(name)
        return self._state(value, name, shapes, sampler, facets)

    def trace_data(self, value: Data, name: str, near: np.ndarray, shape: Shape) -> Expr:
        """Convert data that is interpolated on the boundaries of the cells `near`."""

        def sampler(function: Any, name: str, shapes: list[Shape], cells: np.ndarray) -> Expr:
            cells = np.intersect1d(cells, near)
            return sampling.in_cells(
                function, self.domain, cells, shapes, name, self.data_degree, closed=True
            )

        return without_normal(self._convert(value, name, [shape], sampler, []), name)

    def coefficient(
        self,
        value: Data,
        name: str,
        *shapes: Shape,
        positive: bool = True,
        may_vanish: bool = False,
    ) -> Coefficient:
        """Convert a scalar or symmetric matrix coefficient and find its range."""

        def sampler(function: Any, name: str, shapes: list[Shape], cells: np.ndarray) -> Expr:
            interpolant = self._sample_inside(function, name, shapes, cells)
            sampling.flatten_overshoots(interpolant, self._lattice(), may_vanish)
            return interpolant

        expression = self._state(value, name, shapes, sampler)
        coefficient = with_range(self.domain.comm, expression, self.values(expression), name)
        if positive and coefficient.low <= 0:
            what = "positive definite" if expression.ufl_shape else "positive"
            raise InputError(f"{name} must be {what}, but reaches {coefficient.low:g}")
        if not expression.ufl_shape and coefficient.low * coefficient.high > 0:
            self._prober.note_coefficient(name)
        return coefficient

    def values(self, expression: Expr, points: np.ndarray | None = None) -> np.ndarray:
        """Samples (owned cell, point, *shape), at reference `points` or up to the corners."""
        shape, count = expression.ufl_shape, self.sizes.count
        if isinstance(expression, fem.Constant):
            return np.broadcast_to(expression.value, (count, 1, *shape))
        if isinstance(expression, fem.Function) and expression.is_cellwise_constant():
            dofs = expression.function_space.dofmap.list[:count]
            return expression.x.array.reshape(-1, *shape)[dofs]
        mesh, lattice = self.domain.mesh, self._lattice(points)
        values = compile_expression(mesh, expression, lattice).eval(
            mesh, np.arange(count, dtype=np.int32)
        )
        return values.reshape(count, len(lattice), *shape)

    def probe(self, points: int = 2**18, *, every_cell: bool = False) -> dict[str, Probe]:
        """Sample each datum stated so far at about `points` points, to see what the mesh misses.

        The points are spread evenly over the domain, or over the facets of facet data. A cell
        whose share is under 8 points is skipped, unless `every_cell` gives each at least 16.
        Data that quadrature integrates exactly has no entry, and parts that hold Functions or
        the normal are left out.
        """
        return self._prober.probe(points, every_cell)

    def blame_non_finite(self) -> InputError:
        """The error for a load that came out NaN or infinite, naming the data at fault."""
        for name, expression in self._named:
            if any_rank(self.domain.comm, not np.isfinite(self.values(expression)).all()):
                return InputError(f"{name} has NaN or infinite values")
        suspects = " and ".join(dict.fromkeys(self._named_on_facets)) or "its data"
        return InputError(f"a residual has NaN or infinite values: check {suspects}")

    def _lattice(self, points: np.ndarray | None = None) -> np.ndarray:
        """Reference points just inside the cell, so that a jump along a facet is not crossed."""
        centre = np.full((1, self.dim), 1 / (self.dim + 1))
        if points is None:
            cell, spacing = self.domain.mesh.basix_cell(), basix.LatticeType.equispaced
            points = np.vstack([basix.create_lattice(cell, self.degree + 1, spacing, True), centre])
        return centre + (1 - 1e-9) * (points - centre)

    def _state(
        self,
        value: Data,
        name: str,
        shapes: tuple[Shape, ...],
        sampler: Sampler,
        facets: np.ndarray | None = None,
    ) -> Expr:
        """Convert data for the cells or for `facets`, and remember it for `probe`."""
        found: list[Piece] = []
        expression = self._convert(value, name, list(shapes or [()]), sampler, found)
        self._prober.remember(name, found, facets)
        return without_normal(expression, name) if facets is None else expression

    def _convert(
        self,
        value: Data,
        name: str,
        shapes: list[Shape],
        sampler: Sampler,
        found: list[Piece],
        region: np.ndarray | None = None,
    ) -> Expr:
        """The expression for `value` on `region`. Its pieces are added to `found`."""
        if isinstance(value, Mapping):
            return self._by_region(value, name, shapes, sampler, found, region)
        if is_constant(value):
            array = constant_array(value, name, shapes)
            found.append(Piece(array, array.shape, region))
            return self.number(array)
        if isinstance(value, list | tuple):
            parts = list(dict.fromkeys(s[1:] for s in shapes if s[:1] == (len(value),)))
            if not parts:
                raise shape_error(name, (len(value),), shapes)
            items = [
                self._convert(item, f"{name}[{i}]", parts, sampler, found, region)
                for i, item in enumerate(value)
            ]
            return ufl.as_tensor(items)
        symbolic = value
        if not isinstance(value, ufl.core.expr.Expr):
            if not callable(value):
                raise InputError(
                    f"{name} must be a number, an array, a callable of x, a dict by region, or a "
                    f"DOLFINx Function or Constant; got {value!r}"
                )
            symbolic = callables.as_symbolic(value, self.domain)
        if symbolic is None:
            cells = self.domain.cells() if region is None else region
            interpolant, self.has_samples = sampler(value, name, shapes, cells), True
            found.append(Piece(value, interpolant.ufl_shape, region))
            return interpolant
        if isinstance(symbolic, ufl.classes.Zero) and not symbolic.ufl_shape:
            return self.number(np.zeros(shapes[0]))
        if symbolic.ufl_shape not in shapes:
            raise shape_error(name, symbolic.ufl_shape, shapes)
        if isinstance(symbolic, ufl.classes.Zero):
            return self.number(np.zeros(symbolic.ufl_shape))
        try:
            bound = bind(symbolic, self.domain)
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None
        found.append(Piece(bound, bound.ufl_shape, region))
        return bound

    def _sample_inside(
        self, function: Any, name: str, shapes: list[Shape], cells: np.ndarray
    ) -> fem.Function:
        return sampling.in_cells(function, self.domain, cells, shapes, name, self.data_degree)

    def _by_region(
        self,
        table: Mapping[Any, Data],
        name: str,
        shapes: list[Shape],
        sampler: Sampler,
        found: list[Piece],
        within: np.ndarray | None,
    ) -> Expr:
        regions = partition(self.domain, table, name)
        if within is not None:
            regions = [np.intersect1d(cells, within) for cells in regions]
        labels = [f"{name}[{key!r}]" for key in table]
        if all(map(is_constant, table.values())):
            pairs = zip(table.values(), labels, strict=True)
            arrays = same_shape([constant_array(v, label, shapes) for v, label in pairs], name)
            found += [Piece(a, a.shape, cells) for a, cells in zip(arrays, regions, strict=True)]
            return self.cellwise(list(zip(regions, arrays, strict=True)))
        pieces = [
            self._convert(value, label, shapes, sampler, found, cells)
            for value, label, cells in zip(table.values(), labels, regions, strict=True)
        ]
        index = self.cellwise([(cells, np.array(float(i))) for i, cells in enumerate(regions)])
        # A choice, not a masked sum: a piece may be NaN outside its region.
        result, *others = same_shape(pieces, name)
        for i, piece in enumerate(others):
            result = ufl.conditional(ufl.gt(index, i + 0.5), piece, result)
        return result

    def cellwise(self, pieces: list[tuple[np.ndarray, np.ndarray]]) -> fem.Function:
        """A piecewise constant with a value for each set of cells, and zero elsewhere."""
        mesh, shape = self.domain.mesh, pieces[0][1].shape
        element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=shape or None)
        function = new_function(function_space(mesh, element))
        for cells, value in pieces:
            function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list[cells, 0]] = (
                value
            )
        return function


def positive_number(value: Any, name: str) -> float:
    """Check an argument that must be one positive, finite number."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def is_constant(value: Data) -> bool:
    """Whether the data is a number or an array of numbers."""
    if isinstance(value, list | tuple):
        return all(map(is_constant, value))
    return isinstance(value, int | float | complex | np.number | np.ndarray)


def is_zero_number(value: Data) -> bool:
    """Whether the data is the plain 0, which stands for zero in any shape."""
    return is_constant(value) and not isinstance(value, list | tuple) and np.array_equal(value, 0)


def constant_array(value: Data, name: str, shapes: list[Shape]) -> np.ndarray:
    """Check constant data and return it as a float array."""
    if is_zero_number(value):
        return np.zeros(shapes[0])
    try:
        array = np.array(value)
        array = array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, got {value!r}") from None
    if array.shape not in shapes:
        raise shape_error(name, array.shape, shapes)
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite values")
    return array
