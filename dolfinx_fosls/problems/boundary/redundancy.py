"""The reactions of supports where statics alone does not determine them.

Minimising over those would go wrong: a concentrated force has a large misfit, so the stress would
shun the supports as if they were soft springs. The solver therefore leaves only a statically
determinate set of reactions free. The others take over, round by round, the forces that u still
needs at the held nodes, which makes them those of Galerkin's method.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem, la

from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.motions import Motions, independent
from dolfinx_fosls.problems.boundary.planes import facet_dofs
from dolfinx_fosls.problems.boundary.supports import Bearing, Reaction, point_forces
from dolfinx_fosls.problems.data.sampling import barycentric
from dolfinx_fosls.problems.spaces import Space


class Redundancy:
    """Of a boundary that has supports. All is collective.

    Args:
        boundary: Its conditions.
        axisymmetric: Whether forces are those on rings.
        loads: Gives the work of all loads on the `Motions`: (part, motion).

    Attributes:
        exists: Whether there are more reactions than statics determines.
    """

    def __init__(
        self, boundary: Boundary, axisymmetric: bool, loads: Callable[[], np.ndarray]
    ) -> None:
        self._domain, self._is_ring, self._loads = boundary.domain, axisymmetric, loads
        self._motions = Motions(replace(boundary, reactions=[]), self._domain.dim, axisymmetric)
        self._seats = [_Seats(c.on, self._motions) for c in boundary.reactions]
        vectors, is_free = self._motions.unresisted()
        # For each part, the motions that the supports alone resist.
        self._free = [columns[:, free] for columns, free in zip(vectors, is_free, strict=True)]
        table = np.concatenate([seats.table(number) for number, seats in enumerate(self._seats)])
        # Sorted by geometry, for the same choice on any number of ranks.
        table = np.unique(np.concatenate(self._domain.comm.allgather(table)), axis=0)
        self._determinate = list(self._choose(table))
        self.exists = len(self._determinate) < len(table)

    def narrowed(self, flux: Space) -> Space:
        """The flux's space with the determinate reactions alone."""
        others = [condition for condition in flux.bcs if not isinstance(condition, Reaction)]
        return replace(flux, bcs=others + self._determinate)

    def even_tractions(self, space: fem.FunctionSpace) -> np.ndarray:
        """Local values of a stress whose reactions balance the loads as evenly as they can."""
        works = [seats.work() for seats in self._seats]
        size = works[0].shape[2]
        squares, amounts = (
            np.zeros((len(self._free), size, size)),
            np.zeros((len(self._free), size)),
        )
        for seats, work in zip(self._seats, works, strict=True):
            np.add.at(
                squares, seats.parts, work.swapaxes(1, 2) @ work * seats.weights[:, None, None]
            )
        squares = self._domain.comm.allreduce(squares)
        if any(free.size for free in self._free):
            for part, (free, load) in enumerate(zip(self._free, self._loads(), strict=True)):
                amounts[part] = (
                    -free @ np.linalg.pinv(free.T @ squares[part] @ free) @ free.T @ load
                )
        forces = [
            (
                seats.corners,
                seats.weights[:, None] * np.einsum("spm,sm->sp", work, amounts[seats.parts]),
            )
            for seats, work in zip(self._seats, works, strict=True)
        ]
        return self._tractions(space, forces)

    def tractions(self, space: fem.FunctionSpace, forces: fem.Function) -> np.ndarray:
        """Local values of a stress that does the work of these forces at the supports' nodes."""
        nodal, dim = forces.function_space, self._domain.dim
        places = [seats.nodes(nodal) for seats in self._seats]
        # The edges and directions that meet in a node share its force.
        totals = la.vector(nodal.dofmap.index_map, dim * dim)
        squares = totals.array.reshape(-1, dim, dim)
        for seats, (nodes, _) in zip(self._seats, places, strict=True):
            square = np.outer(seats.direction, seats.direction)
            np.add.at(squares, nodes, seats.weights[:, None, None, None] * square)
        totals.scatter_reverse(la.InsertMode.add)
        totals.scatter_forward()
        shared = []
        for seats, (nodes, points) in zip(self._seats, places, strict=True):
            shares = seats.direction @ np.linalg.pinv(squares[nodes], rcond=1e-12, hermitian=True)
            amounts = (shares * forces.x.array.reshape(-1, dim)[nodes]).sum(axis=2)
            shared.append((points, seats.weights[:, None] * amounts))
        return self._tractions(space, shared)

    def _tractions(
        self, space: fem.FunctionSpace, forces: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """From points (side, point, axis) and the amounts of force there, for each bearing."""
        result = new_function(space).x
        for seats, (points, amounts) in zip(self._seats, forces, strict=True):
            if self._is_ring:
                amounts = amounts / np.where(points[..., 0] > 0, 2 * np.pi * points[..., 0], np.inf)
            moments = np.einsum("sp,spi->si", amounts, point_forces(space, seats.sides, points))
            np.add.at(
                result.array, facet_dofs(space, seats.sides), np.kron(seats.direction, moments)
            )
        result.scatter_forward()
        return result.array.copy()

    def _choose(self, table: np.ndarray) -> Iterator[Reaction]:
        """As many forces at vertices as there are motions that they alone resist."""
        dim, topology = self._domain.dim, self._domain.mesh.topology
        points, (numbers, facets, parts) = table[:, :dim], table[:, -3:].T.astype(np.int64)
        directions = np.array([seats.direction for seats in self._seats])[numbers]
        work = np.einsum("ni,nim->nm", directions, self._motions.leaning(points, parts))
        for part in np.unique(parts):
            own = np.flatnonzero(parts == part)
            for best in own[independent(work[own] @ self._free[part])]:
                local = topology.index_map(dim - 1).global_to_local(facets[[best]])
                local = local[local >= 0]
                corners = np.tile(points[best], (len(local), 1, 1))
                yield Reaction(0.0, Bearing(local, directions[[best]], corners=corners))


class _Seats:
    """The vertices or edges of a `Bearing` on the owned cells.

    Attributes:
        weights: 1 for a vertex, and an edge's length in units of its part's size.
    """

    def __init__(self, bearing: Bearing, motions: Motions) -> None:
        assert bearing.directions is not None
        self._motions, domain = motions, motions.boundary.domain
        self._topology, sides = domain.mesh.topology, bearing.sides(domain)
        is_owned = sides.cells < self._topology.index_map(domain.dim).size_local
        self.sides, self.corners = sides[is_owned], bearing.corners[is_owned]
        self.parts, self.direction = motions.parts[self.sides.cells], bearing.directions[0]
        lengths = np.linalg.norm(np.ptp(self.corners, axis=1), axis=1) / motions.sizes[self.parts]
        self.weights = np.where(lengths > 0, lengths, 1.0)

    def table(self, number: int) -> np.ndarray:
        """For each corner: it, its facet's middle, `number`, the global facet, and the part."""
        _, count, dim = self.corners.shape
        facets = self._topology.index_map(dim - 1).local_to_global(self.sides.facets)
        middles = self.sides.corners.mean(axis=1).astype(np.float32)
        rest = np.column_stack([middles, np.full(len(facets), number), facets, self.parts])
        return np.column_stack([self.corners.reshape(-1, dim), rest.repeat(count, axis=0)])

    def work(self) -> np.ndarray:
        """Of unit forces on the motions: (side, corner, motion)."""
        sides, count, dim = self.corners.shape
        values = self._motions.at(self.corners.reshape(-1, dim), self.parts.repeat(count))
        return (self.direction @ values).reshape(sides, count, values.shape[2])

    def nodes(self, space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
        """Those of a Lagrange space on each vertex or edge, (side, node), and their points."""
        geometry, cells, (sides, count, dim) = (
            space.mesh.geometry,
            self.sides.cells,
            self.corners.shape,
        )
        vertices = geometry.x[geometry.dofmaps[0][cells], :dim]
        is_corner = (vertices[:, :, None] == self.corners[:, None]).all(axis=3).any(axis=2)
        weights = barycentric(space.element.interpolation_points)
        is_on = ~is_corner @ weights.T < 1e-9
        shape = (sides, space.ufl_element().degree + 1 if count > 1 else 1)
        points = (weights @ vertices)[is_on].reshape(*shape, dim)
        return space.dofmap.list[cells][is_on].reshape(shape), points
