"""Norms of finite element functions and exact solutions in NumPy, apart from any form."""

import functools

import basix
import numpy as np
import sympy as sp

X = sp.symbols("x0:3", real=True)


def numpy_code(expression, derivative=None):
    """A SymPy scalar, list or matrix, or its derivative, as code for `Function.interpolate`."""
    array = np.array(expression, dtype=object)
    return _numpy_code(tuple(array.flat), array.shape, derivative)


@functools.cache
def _numpy_code(entries, shape, derivative):
    entries = [sp.diff(e, derivative) if derivative else e for e in entries]
    evaluate = sp.lambdify([X], entries, "numpy", cse=True, docstring_limit=0)

    def function(x):
        x = np.asarray(x, dtype=float)
        return np.array(np.broadcast_arrays(x[0], *evaluate(x))[1:]).reshape(*shape, x.shape[1])

    return function


class Field:
    """Values (points, *shape) and gradients (points, *shape, d)."""

    def __init__(self, value, grad):
        self.value, self.grad = value, grad

    def __sub__(self, other):
        return Field(self.value - other.value, self.grad - other.grad)

    @property
    def div(self):
        return np.trace(self.grad, axis1=-2, axis2=-1)

    @property
    def curl(self):
        return (self.grad - self.grad.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]]

    @property
    def strain(self):
        return (self.grad + self.grad.swapaxes(1, 2)) / 2

    @property
    def dt(self):
        return self.grad[..., 0]

    @property
    def grad_x(self):
        return self.grad[..., 1:]

    @property
    def div_x(self):
        return np.trace(self.grad_x, axis1=-2, axis2=-1)


class Quadrature:
    """A rule on the owned cells or, given `time`, on their facets with x[0] = time."""

    def __init__(self, domain, degree, time=None):
        self.domain, self.degree = domain, degree
        mesh, dim = domain.mesh, domain.dim
        owned = mesh.topology.index_map(dim).size_local
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim]
        self.cells, simplices = np.arange(owned, dtype=np.int32), corners
        if time is not None:
            level = np.isclose(
                corners[..., 0], time, atol=1e-12 * np.ptp(domain.bounding_box[:, 0])
            )
            self.cells = self.cells[level.sum(axis=1) == dim]
            corners = corners[self.cells]
            simplices = corners[level[self.cells]].reshape(-1, dim, dim)
        kind = basix.CellType[["interval", "triangle", "tetrahedron"][simplices.shape[1] - 2]]
        reference, weights = basix.make_quadrature(kind, 2 * degree + 2)
        edges = simplices[:, 1:] - simplices[:, :1]
        self.points = simplices[:, :1] + reference @ edges
        self.weights = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))[:, None] * weights
        self.x = self._padded(self.points).T

        # Every field is a polynomial of `degree` on a cell, so nodal values give its gradient.
        lagrange = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
        )
        origin, jacobian = corners[:, :1], corners[:, 1:] - corners[:, :1]
        self._nodes, self._inverse = origin + lagrange.points @ jacobian, np.linalg.inv(jacobian)
        local = ((self.points - origin) @ self._inverse).reshape(-1, dim)
        table = lagrange.tabulate(1, np.vstack([local, np.zeros(dim)]))[:, :-1]
        self._table = table.reshape(dim + 1, *self.weights.shape, lagrange.dim)

    def _padded(self, points):
        return np.pad(points.reshape(-1, self.domain.dim), ((0, 0), (0, 3 - self.domain.dim)))

    def of(self, function):
        """A DOLFINx Function at the points; rows in H(div) come as a matrix."""
        dim, (cells, nodes, _) = self.domain.dim, self._nodes.shape
        space = function.function_space
        shape = (dim, dim) if space.ufl_element().is_mixed else function.ufl_shape
        parts = [function.sub(i).collapse() for i in range(dim)] if len(shape) == 2 else [function]
        nodal = np.zeros((cells, nodes, int(np.prod(shape))))
        if cells:
            where = self._padded(self._nodes), self.cells.repeat(nodes)
            nodal = np.hstack([part.eval(*where) for part in parts]).reshape(nodal.shape)
        jet = self._table @ nodal
        grad = np.moveaxis(jet[1:], 0, -1) @ self._inverse.swapaxes(1, 2)[:, None]
        return Field(jet[0].reshape(-1, *shape), grad.reshape(-1, *shape, dim))

    def data(self, function):
        """A NumPy callable at the points."""
        return np.moveaxis(function(self.x), -1, 0)

    def exact(self, expression):
        """A SymPy expression at the points."""
        gradient = [self.data(numpy_code(expression, x)) for x in X[: self.domain.dim]]
        return Field(self.data(numpy_code(expression)), np.stack(gradient, axis=-1))

    def cell_squares(self, *arrays):
        """The integrals of the sum of squares, for each of `cells`."""
        squares = sum((array**2).sum(axis=tuple(range(1, array.ndim))) for array in arrays)
        return (squares.reshape(self.weights.shape) * self.weights).sum(axis=1)

    def norm(self, *arrays):
        """The L2 norm of all arrays together."""
        return np.sqrt(self.domain.comm.allreduce(self.cell_squares(*arrays).sum()))

    def dot(self, first, second):
        """The L2 inner product."""
        products = (first * second).sum(axis=tuple(range(1, first.ndim)))
        return self.domain.comm.allreduce(products @ self.weights.ravel())
