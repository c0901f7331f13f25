"""The motions that cost no energy, and those of them that the conditions on u leave free."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.connectivity import label_parts
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.locating import as_text
from dolfinx_fosls.problems.boundary.planes import sides_of
from dolfinx_fosls.problems.boundary.supports import Bearing

# A motion is free if the conditions resist it less than this, beside the one they resist most.
_UNRESISTED = 1e-12


class Motions:
    """On each connected part: the constants, the rigid motions, or the shift along an axis.

    Creating it is collective.

    Attributes:
        count: Of the parts.
        parts: That of each local cell.
        centres: Of each part's bounding box.
        sizes: Half of its longest side. Rotations are divided by it.
        shifts: (motion, component), the translations.
        planes: The pairs of axes in which the rotations turn, which come after the translations.
    """

    def __init__(self, boundary: Boundary, components: int, axisymmetric: bool) -> None:
        self.boundary, domain = boundary, boundary.domain
        self.count, by_facet = label_parts(domain)
        self.parts = by_facet[cell_facets(domain.mesh)[:, 0]]
        geometry = domain.mesh.geometry
        corners = geometry.x[geometry.dofmaps[0], : domain.dim]
        extremes = np.full((self.count, 2, domain.dim), -np.inf)
        np.maximum.at(extremes, self.parts, np.stack([-corners, corners], axis=1).max(axis=2))
        domain.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        self.centres = (extremes[:, 1] - extremes[:, 0]) / 2
        self.sizes = extremes.sum(axis=1).max(axis=1) / 2
        self.shifts = np.eye(components)[-1 if axisymmetric else 0 :]
        self.planes = [] if axisymmetric else list(combinations(range(components), 2))

    def at(self, points: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Their values: (point, component, motion)."""
        arms = (points - self.centres[parts]) / self.sizes[parts, None]
        number, components = self.shifts.shape
        values = np.zeros((len(points), components, number + len(self.planes)))
        values[:, :, :number] = self.shifts.T
        for motion, (i, j) in enumerate(self.planes, number):
            values[:, i, motion], values[:, j, motion] = -arms[:, j], arms[:, i]
        return values

    def leaning(self, points: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """`at`, a little larger on one side, which decides between equally good points.

        That side is away from the axis of a ring.
        """
        slope = (points - self.centres[parts]) @ [0.2, 0.03, 0.01][: points.shape[1]]
        return self.at(points, parts) * (1 + slope / self.sizes[parts])[:, None, None]

    def unresisted(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal columns (part, motion, column), and which of them are free. Collective."""
        boundary, domain = self.boundary, self.boundary.domain
        size = len(self.shifts) + len(self.planes)
        resistance, is_clamped = np.zeros((self.count, size, size)), np.zeros(self.count)
        for place in (c.on for c in boundary.dirichlet + boundary.impedance + boundary.reactions):
            sides = sides_of(domain, place.indices)
            if place.directions is None:
                is_clamped[self.parts[sides.cells]] = 1
                continue
            corners, cells = sides.corners, sides.cells
            if isinstance(place, Bearing):
                corners, cells = place.corners, place.sides(domain).cells
            parts = self.parts[cells].repeat(corners.shape[1])
            held = place.directions @ self.at(corners.reshape(-1, domain.dim), parts)
            np.add.at(resistance, parts, held.swapaxes(1, 2) @ held)
        resistance, is_clamped = map(domain.comm.allreduce, (resistance, is_clamped))
        values, vectors = np.linalg.eigh(resistance)
        return vectors, (values <= _UNRESISTED * values[:, -1:]) & (is_clamped == 0)[:, None]

    def floating(self) -> np.ndarray:
        """Which parts nothing holds. Refuses one that is held, but can still move. Collective."""
        vectors, is_free = self.unresisted()
        for part in np.flatnonzero(is_free.any(axis=1) & ~is_free.all(axis=1))[:1]:
            raise InputError(
                f"the supports leave {self.name(part)} free to move: it can "
                f"{self._describe(part, vectors[part][:, is_free[part]])}; hold that too, for "
                "which a Dirichlet condition at a point is enough"
            )
        return is_free.all(axis=1)

    def name(self, part: int) -> str:
        """For a message."""
        if self.count == 1:
            return "the body"
        return f"one of the mesh's several parts, around {as_text(self.centres[part])},"

    def _describe(self, part: int, free: np.ndarray) -> str:
        """The motions with these orthonormal coefficients, the pure translations first."""
        dim = len(self.shifts)
        turning, combined = np.linalg.eigh(free[dim:].T @ free[dim:])
        slides, turns = (free @ combined[:, chosen] for chosen in (turning < 1e-9, turning >= 1e-9))
        words = [f"slide along {as_text(way)}" for way in _plain_basis(slides[:dim])]
        for spin in _plain_basis(turns[dim:]):
            motion = turns @ np.linalg.lstsq(turns[dim:], spin)[0]
            axis = np.array([0, 0, spin[0]]) if dim == 2 else spin[::-1] * [1, -1, 1]
            arm = np.cross(axis, np.pad(motion[:dim], (0, 3 - dim)))[:dim]
            centre = self.centres[part] + self.sizes[part] * arm
            point = as_text(centre * (np.abs(centre) > 1e-9 * self.sizes[part]))
            about = f"the axis along {as_text(axis)} through {point}" if dim == 3 else point
            words.append(f"turn about {about}")
        return " and ".join(words)


def _plain_basis(columns: np.ndarray) -> list[np.ndarray]:
    """Unit vectors with the same span, as near to the axes as they can be."""
    projector, result = columns @ np.linalg.pinv(columns), []
    for _ in range(columns.shape[1]):
        axis = np.argmax(projector.diagonal().round(6))
        result.append(projector[axis] / np.linalg.norm(projector[axis]))
        projector = projector - np.outer(result[-1], result[-1])
    return result


def independent(rows: np.ndarray) -> np.ndarray:
    """As many rows as there are columns, each the farthest from the span of those before."""
    if not rows.size:
        return np.zeros(0, dtype=np.int64)
    return scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]]
