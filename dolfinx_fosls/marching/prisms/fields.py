"""A field on a slab: a spatial space times polynomials in time, and its values at points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from scipy.sparse import csr_array

from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.marching.prisms.timeline import gauss_points, lobatto_points
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import function_space
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import H1, Space
from dolfinx_fosls.solvers.preconditioning.transfer import base_element, orientations


class Field:
    """Its coefficients on a slab are an array (node in time, local degree of freedom).

    Attributes:
        nodes: Of the Lagrange polynomials in time.
        unknown: The nodes that a slab solves for; a continuous field inherits its first.
        free: The local degrees of freedom that no condition holds.
        facets: Where conditions hold it.
    """

    def __init__(
        self, name: str, kind: Space, domain: Domain, degree: int, continuous: bool = True
    ) -> None:
        self.name, self.kind, self.domain, self.degree = name, kind, domain, degree
        self.space = function_space(domain.mesh, kind.element(domain.mesh, degree))
        self.element, self.continuous = base_element(self.space), continuous
        self.nodes = lobatto_points(degree + 1) if continuous else gauss_points(degree)
        self.unknown = slice(int(continuous), None)
        self.index_map = self.space.dofmap.index_map
        self.owned = self.index_map.size_local
        self.size = self.owned + self.index_map.num_ghosts
        self.free, self.facets = np.ones(self.size, bool), np.zeros(0, np.int32)
        self._orientations = None if isinstance(kind, H1) else orientations(self.space)
        self._vectors: dict[int, la.Vector] = {}
        self._gathers: dict[Places, csr_array] = {}

    def gather(self, places: Places) -> csr_array:
        """From coefficients to those of the reference element: rows (shape function, place)."""
        if places not in self._gathers:
            dofs = self.space.dofmap.list[places.cells]
            count, width = dofs.shape
            place, row = np.divmod(np.arange(dofs.size), width)
            column, entries = row, np.ones(dofs.size)
            if self._orientations:
                numbers, tables = self._orientations
                numbers = numbers[places.cells]
                place, column, row = np.nonzero((np.abs(tables) > 1e-12)[numbers])
                entries = tables[numbers[place], column, row]
            self._gathers[places] = csr_array(
                (entries, (row * count + place, dofs[place, column])), (dofs.size, self.size)
            )
        return self._gathers[places]

    def oriented(self, local: np.ndarray, places: Places) -> np.ndarray:
        """From rows (place, shape function, ...) of the reference element to those of the mesh."""
        if not self._orientations:
            return local
        numbers, tables = self._orientations
        return tables[numbers[places.cells]] @ local

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the ranks' shares (degree of freedom, column), for ghosts too. Collective."""
        if self.domain.comm.size == 1:
            return shares
        width = shares.shape[1]
        if width not in self._vectors:
            self._vectors[width] = la.vector(self.index_map, width)
        vector = self._vectors[width]
        vector.array[:] = shares.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(shares.shape).copy()

    def ghosted(self, owned: np.ndarray) -> np.ndarray:
        """Owned values (degree of freedom, column) with those of the ghosts. Collective."""
        if self.domain.comm.size == 1:
            return owned
        return self.summed(np.pad(owned, ((0, self.size - self.owned), (0, 0))))


class Jet:
    """The values of a field at some places, or its gradient or divergence.

    On facets, the value of a flux is its normal part.

    Attributes:
        symbol: Makes the same of a UFL function, as a vector.
    """

    symbol: Callable[[Expr], Expr]

    def __init__(self, field: Field, places: Places, derivative: bool = False) -> None:
        self.field, self.places, self.gather = field, places, field.gather(places)
        inverse = places.sizes.inverse_jacobian[..., places.cells]
        # (side, derivative, point, shape function, component)
        tables = np.array([field.element.tabulate(1, points) for points in places.reference])
        self.push: Any = None
        if isinstance(field.kind, H1):
            tables = (tables[:, 1:] if derivative else tables[:, :1])[..., 0].transpose(3, 1, 2, 0)
            self.push = np.ascontiguousarray(inverse.swapaxes(0, 1)) if derivative else None
            self.symbol = ufl.grad if derivative else lambda u: ufl.as_vector([u])
        else:
            shrinking = np.linalg.det(inverse.T)
            if derivative:
                tables = np.einsum("sapia->ips", tables[:, 1:])[:, None]
                self.push, self.symbol = (
                    shrinking[None, None],
                    lambda s: ufl.as_vector([ufl.div(s)]),
                )
            else:
                tables = tables[:, 0].transpose(2, 3, 1, 0)
                self.push = np.ascontiguousarray(np.linalg.inv(inverse.T).T * shrinking)
                self.symbol = lambda s: s
            if places.sides is not None:
                self.push = np.einsum("an,abn->bn", places.normals, self.push)[None]
                normal = ufl.FacetNormal(field.domain.mesh)
                self.symbol = lambda s: ufl.as_vector([ufl.dot(s, normal)])
        self._table = np.ascontiguousarray(
            tables if places.sides is None else tables[..., places.sides]
        )
        self.components = tables.shape[1] if self.push is None else len(self.push)

    def __call__(self, coefficients: np.ndarray, in_time: np.ndarray | None = None) -> np.ndarray:
        """The values for each row of coefficients, or for the combinations `in_time` of them."""
        width, components, points, _ = self._table.shape
        count = len(self.places.cells)
        local = (self.gather @ coefficients.T).T
        local = np.ascontiguousarray(local) if in_time is None else in_time @ local
        local = local.reshape(len(local), width, count)
        if self.places.sides is not None:
            return self._pushed(np.einsum("icpn,tin->tcpn", self._table, local))
        values = self._table.reshape(width, -1).T @ local
        return self._pushed(values.reshape(len(local), components, points, count))

    def tested(self, values: np.ndarray) -> np.ndarray:
        """This rank's integrals of values times each basis function: (degree of freedom, time)."""
        values = values * self.places.weights
        if self.push is not None:
            values = np.einsum("abn,tapn->tbpn", self.push, values)
        if self.places.sides is None:
            table = self._table.reshape(len(self._table), -1)
            local = table @ values.reshape(len(values), table.shape[1], values.shape[-1])
        else:
            local = np.einsum("icpn,tcpn->tin", self._table, values)
        return self.gather.T @ local.reshape(len(local), self.gather.shape[0]).T

    def shape_functions(self) -> np.ndarray:
        """Their values, with the shape function in the place of the time."""
        return self._pushed(self._table)

    def _pushed(self, values: np.ndarray) -> np.ndarray:
        return values if self.push is None else np.einsum("abn,tbpn->tapn", self.push, values)
