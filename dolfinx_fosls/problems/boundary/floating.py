"""Bodies that nothing holds: pure Neumann problems, and solids or drops in free flight.

Their loads must balance. Of the solutions, which differ by a constant or a rigid motion, the
solver finds the one that vanishes at a few pins, and the gauge then removes its mean motion.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.mesh.connectivity import every_part_touches
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.boundary.conditions import Boundary, facets_of
from dolfinx_fosls.problems.boundary.essential import facet_measure, normal_flux
from dolfinx_fosls.problems.boundary.locating import as_text
from dolfinx_fosls.problems.boundary.motions import Motions, independent
from dolfinx_fosls.problems.boundary.planes import Sides, facet_dofs, sides_of
from dolfinx_fosls.problems.boundary.redundancy import Redundancy
from dolfinx_fosls.problems.data.context import Context, is_zero_number
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.formulation import Formulation
from dolfinx_fosls.problems.forms.residuals import data_degree, load_degree
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import count_owned_dofs

# Shares of all loads. A polygon that stands for a curve leaves an imbalance that is no mistake.
_MOST_IMBALANCE = 0.02
_NOTABLE_IMBALANCE = 1e-4


class FreeBody:
    """The parts of a mesh that no condition holds, if there are any. All is collective.

    Args:
        context: Of the mesh.
        boundary: The conditions.
        source: The PDE's f, which has the shape of u.
        axisymmetric: Whether x = (r, z).

    Attributes:
        exists: Whether any part is free.
        source: The given one, less the even spread of what little the loads lack to balance.

    Raises:
        InputError: The loads on a free part do not balance, or a part is held, but can move.
    """

    def __init__(
        self, context: Context, boundary: Boundary, source: Expr, axisymmetric: bool = False
    ) -> None:
        self.context, self.boundary, self.source, self.exists = context, boundary, source, False
        self._domain, self._shape, self._is_ring = context.domain, source.ufl_shape, axisymmetric
        clamps = [c for c in boundary.dirichlet + boundary.impedance if c.on.directions is None]
        if not boundary.neumann or (clamps and every_part_touches(self._domain, facets_of(clamps))):
            return
        self._motions = Motions(boundary, int(np.prod(self._shape)), axisymmetric)
        self._is_free = self._motions.floating()
        self.exists = bool(self._is_free.any())
        if self.exists:
            self._require_separate_parts()
            self.source = source - self._relief(source)

    def anchored(self, formulation: Formulation, law: str) -> Formulation:
        """With pins and a gauge, and what supports need. `law` names the balance law."""
        if self.boundary.reactions:
            supports = Redundancy(self.boundary, self._is_ring, lambda: self._loads(self.source)[0])
            if supports.exists and formulation.conservative:
                formulation = replace(formulation, redundancy=supports)
            elif supports.exists:
                warn(
                    "the plain functional takes supports at points and edges for soft springs, so "
                    "it shares a load wrongly among them; solve with conservative=True"
                )
        if not self.exists:
            return formulation

        def gauge(functions: Mapping[str, fem.Function]) -> None:
            u, space = functions["u"], functions["u"].function_space
            u.x.array[:] -= self._values(space, self._nearest(self._moments(self._action(u))))

        pinned = ("u", law) if formulation.conservative else ("u",)
        return replace(formulation, gauge=gauge, pinned=pinned, pins=self.pins)

    def pins(self, space: fem.FunctionSpace) -> np.ndarray:
        """Local degrees of freedom that fix all free motions; in H(div), means on the boundary."""
        marks, components = new_function(space).x, int(np.prod(self._shape))
        if space.ufl_element().sobolev_space == ufl.HDiv:
            sides = self._sides
            points, parts = sides.corners.mean(axis=1), self._motions.parts[sides.cells]
            dofs = facet_dofs(space, sides)
            dofs = dofs[:, :: dofs.shape[1] // components]
        else:
            dofs = np.arange(count_owned_dofs(space)).reshape(-1, space.dofmap.bs)
            points, parts = (array[: len(dofs)] for array in self._nodes(space))
        marks.array[dofs.ravel()[self._choose(points, parts, dofs.shape[1])]] = 1
        marks.scatter_forward()
        return np.flatnonzero(marks.array).astype(np.int32)

    def anchors(self) -> np.ndarray:
        """For a scalar u, one boundary facet of each free part."""
        if not self.exists:
            return np.zeros(0, dtype=np.int32)
        sides = self._sides
        return sides.facets[
            self._choose(sides.corners.mean(axis=1), self._motions.parts[sides.cells])
        ]

    @cached_property
    def _linear(self) -> fem.FunctionSpace:
        return function_space(self._domain.mesh, ("Lagrange", 1, self._shape))

    @cached_property
    def _sides(self) -> Sides:
        return sides_of(self._domain, self._domain.facets(), owned=True)

    def _choose(self, points: np.ndarray, parts: np.ndarray, components: int = 1) -> np.ndarray:
        """Places among (point, last components) that tell the motions apart as well as any."""
        comm, motions, chosen = self._domain.comm, self._motions, [np.zeros(0, dtype=np.int64)]
        values = motions.leaning(points, parts)[:, -components:]
        rows, parts = values.reshape(-1, values.shape[2]), parts.repeat(values.shape[1])
        for part in np.flatnonzero(self._is_free):
            own = np.flatnonzero(parts == part)
            own = own[independent(rows[own])]
            offered = comm.allgather(rows[own])
            best = independent(np.concatenate(offered)) - sum(map(len, offered[: comm.rank]))
            chosen.append(own[best[(best >= 0) & (best < len(own))]])
        return np.concatenate(chosen)

    def _nodes(self, space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
        """The points and the parts of a nodal space's local nodes."""
        points = space.tabulate_dof_coordinates()[:, : self._domain.dim]
        parts = np.zeros(len(points), dtype=np.int64)
        parts[space.dofmap.list] = self._motions.parts[:, None]
        return points, parts

    def _require_separate_parts(self) -> None:
        motions, nodes = self._motions, self._linear.dofmap.list
        if motions.count == 1:
            return
        labels = la.vector(self._linear.dofmap.index_map)
        labels.array[:] = self._nodes(self._linear)[1]
        labels.scatter_forward()
        theirs, own = labels.array[nodes].astype(int), motions.parts[:, None]
        is_hinge = (theirs != own) & (self._is_free[theirs] | self._is_free[own])
        if any_rank(self._domain.comm, is_hinge.any()):
            raise InputError(
                "the mesh has several parts, and one has no Dirichlet condition and hangs on "
                "another by vertices or edges alone, which pass on nothing"
            )

    def _relief(self, source: Expr) -> fem.Function:
        """The motion that carries the net loads."""
        net, gross = self._loads(source)
        if not self.context.spreads_imbalance:
            self._judge(net, gross)
        relief = new_function(self._linear)
        relief.x.array[:] = self._values(self._linear, self._nearest(net))
        return relief

    def _loads(self, source: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Their work on each part's motions, by the balance law's rules, and their total size."""
        context, mesh, test = self.context, self._domain.mesh, ufl.TestFunction(self._linear)
        degree = load_degree(self._density * ufl.inner(source, test), context.degree, context.dim)
        loads = [(source, ufl.dx(mesh, degree=degree))]
        for condition in (c for c in self.boundary.neumann if not is_zero_number(c.value)):
            label = f"the {type(condition).__name__} value for sigma"
            flux = normal_flux(context, condition, label, (*self._shape, context.dim))
            degree = data_degree(flux, context.degree) + context.degree + self._is_ring
            loads.append((flux, facet_measure(self._domain, condition.on.indices)(degree=degree)))
        last = test[self._shape[0] - 1] if self._shape else test
        forms = [
            self._density * integrand * measure
            for load, measure in loads
            for integrand in (ufl.inner(load, test), ufl.sqrt(ufl.inner(load, load)) * last)
        ]
        compiled = compile_forms(mesh, forms)
        moments = np.array([self._moments(form) for form in compiled])
        net, gross = (
            moments[::2].sum(axis=0),
            moments[1::2, :, len(self._motions.shifts) - 1].sum(0),
        )
        if not np.isfinite(net).all():
            raise context.blame_non_finite()
        return net, gross

    def _judge(self, net: np.ndarray, gross: np.ndarray) -> None:
        motions = self._motions
        shares = np.linalg.norm(net, axis=1) / np.where(gross > 0, gross, 1) * self._is_free
        part = int(np.argmax(shares + 1e-300 * self._is_free))
        lack = f"a net source of {net[part, 0]:.4g}"
        if self._shape:
            forces, turns = np.split(
                net[part] * (abs(net[part]) > 1e-9 * gross[part]), [len(motions.shifts)]
            )
            lack = f"a net force of {as_text(forces @ motions.shifts)}"
            if len(turns):
                moment = motions.sizes[part] * (
                    turns[::-1] * [1, -1, 1] if len(turns) > 1 else turns
                )
                lack += f" and a moment of {as_text(moment)} about {as_text(motions.centres[part])}"
        what = "the loads" if self._shape else "the source and the flux through the boundary"
        state = f"{motions.name(part)} has no Dirichlet condition"
        shares -= self._lost_to_gaps()
        if shares[part] > _MOST_IMBALANCE:
            raise InputError(
                f"{state}, so {what} must balance, but they leave {lack}; hold it somewhere, or "
                "refine the mesh if it is too coarse for the data"
            )
        if shares[part] > _NOTABLE_IMBALANCE:
            warn(f"{state}, and {what} leave {lack}, which was spread over it to balance them")
        elif not self._is_free.all():
            warn(f"{state}, so its mean was set to zero; are the parts meant to be joined?")

    def _lost_to_gaps(self) -> float:
        """About the most of a load that straight facets miss, which `relative_error` counts."""
        gaps, sizes = self._domain.gaps, CellSizes(self._domain.mesh)
        if gaps is None:
            return 0.0
        angles = 8 * gaps.distance / sizes.diameter
        return float(self._domain.comm.allreduce(angles.max(initial=0), MPI.MAX) ** 2 / 4)

    @property
    def _density(self) -> Expr:
        return 2 * np.pi * ufl.SpatialCoordinate(self._domain.mesh)[0] if self._is_ring else 1

    def _action(self, function: fem.Function) -> fem.Form:
        product = self._density * ufl.inner(function, ufl.TestFunction(self._linear))
        return compile_forms(self._domain.mesh, [product * ufl.dx])[0]

    def _moments(self, form: fem.Form) -> np.ndarray:
        """A form on the linear functions, at the motions: (part, motion)."""
        vector, (points, parts) = new_function(self._linear).x, self._nodes(self._linear)
        fem.assemble_vector(vector.array, form)
        values = self._motions.at(points, parts)
        result = np.zeros((self._motions.count, values.shape[2]))
        np.add.at(
            result, parts, np.einsum("ni,nim->nm", vector.array.reshape(values.shape[:2]), values)
        )
        return self._domain.comm.allreduce(result)

    def _values(self, space: fem.FunctionSpace, amounts: np.ndarray) -> np.ndarray:
        """The local values of the motion with these coefficients on each part."""
        points, parts = self._nodes(space)
        return np.einsum("nim,nm->ni", self._motions.at(points, parts), amounts[parts]).ravel()

    def _nearest(self, moments: np.ndarray) -> np.ndarray:
        """The coefficients of the motion of the free parts that has these moments."""
        return np.linalg.solve(self._masses, moments[:, :, None])[:, :, 0] * self._is_free[:, None]

    @cached_property
    def _masses(self) -> np.ndarray:
        motion, motions, columns = new_function(self._linear), self._motions, []
        form = self._action(motion)
        for unit in np.eye(len(motions.shifts) + len(motions.planes)):
            motion.x.array[:] = self._values(self._linear, np.tile(unit, (motions.count, 1)))
            columns.append(self._moments(form))
        return np.stack(columns, axis=2)
