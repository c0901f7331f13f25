"""Eliminating a flux and its multipliers on each cell, in one compiled sweep over the mesh."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.mesh.functions import element_of, function_space
from dolfinx_fosls.problems.forms.compiler import compile_library
from dolfinx_fosls.problems.forms.lagrangian import Lagrangian
from dolfinx_fosls.problems.forms.recipes import derived_forms
from dolfinx_fosls.problems.forms.residuals import linear_parts
from dolfinx_fosls.problems.forms.symbolic import polynomial_degree
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.transfer import base_element, orientations

_SOURCE = Path(__file__).with_suffix(".c").read_text()


class Part(NamedTuple):
    """An unknown in a sweep: its degrees of freedom on the cells, and local vectors."""

    dofs: np.ndarray
    given: np.ndarray
    result: np.ndarray


class Elimination:
    """The factors of the owned cells. Creating it is collective.

    Args:
        equations: Whose blocks.
        local: The unknowns to eliminate, the flux first.
        kept: The others that the flux is coupled to, its potential first.
        on_facets: The cell's flux values that have a trace.
        signs: (cell, trace): the side of the facet that the cell is on; 0 without a trace.
        traces_only: Whether the elimination changes no block but the traces' own.

    Attributes:
        slices: Each unknown's place among the local ones, or among the kept ones.
        diagonal: (cell, flux) of the flux's own matrix.
        complement: (cell, n, n) for the kept unknowns, unless `traces_only`, and the traces.
    """

    def __init__(
        self,
        equations: Equations,
        local: Sequence[str],
        kept: Sequence[str],
        on_facets: np.ndarray,
        signs: np.ndarray,
        traces_only: bool,
    ) -> None:
        spaces, sizes = equations.spaces, equations.forms.discretization.context.sizes
        self.slices = _slices(spaces, local) | _slices(spaces, kept)
        flux, mesh = spaces[local[0]], spaces[local[0]].mesh
        width, size, others = (self.slices[name].stop for name in (local[0], local[-1], kept[-1]))
        count, left = sizes.count, len(on_facets) + others * (not traces_only)
        self._module = compile_library(mesh.comm, "elimination", _SOURCE)
        self._factors = np.empty((count, size * (size + 1) // 2))
        pairs = map(set, equations.forms.matrix)
        coupled = size if any(pair & {*local[1:]} and kept[0] in pair for pair in pairs) else width
        self.diagonal = np.empty((count, width))
        self._couplings = np.empty((count, coupled, others))
        self.complement = np.empty((count, left, left))

        self._orientation, self._tables = orientations(flux)
        self._handedness = sizes.handedness
        discretization = equations.forms.discretization
        is_weighted = discretization.formulation.axisymmetric
        self._densities = Coordinates(discretization.context, is_weighted).cell_densities()
        products, outflow, divergence = _reference(
            flux.ufl_element(), spaces[kept[0]].ufl_element(), is_weighted
        )
        self._outflow = outflow
        self._alive: list[Any] = []
        starts = {name: part.start + size * (name in kept) for name, part in self.slices.items()}
        forms = {
            pair: form for pair, form in equations.forms.matrix.items() if set(pair) & set(local)
        }
        if traces_only:  # The potential's block and the outflow add up to the divergence.
            forms = {pair: form for pair, form in forms.items() if kept[0] not in pair}
        by_parts, blocks = divergence if traces_only else outflow, []
        own = forms[local[0], local[0]]
        if width > sizes.dim + 1 and (constant := _on_constants(equations.lagrangian, local[0])):
            del forms[local[0], local[0]]
            shape = [flux.ufl_element().reference_value_size] * 2
            pointer = self._pointer(products)
            blocks = [
                block | {"products": pointer} for block in self._blocks(constant, [0, 0], shape)
            ]
        for pair, form in forms.items():
            blocks += self._blocks(
                form, [starts[n] for n in pair], [_size(spaces[n]) for n in pair]
            )
        # The outflow is also the coupling on Robin facets, so only the flux's own term is missing.
        blocks += self._side_blocks(own, width, count)
        for_blocks = len(self._alive)
        arrays = {
            "points": mesh.geometry.x,
            "transformations": self._tables,
            "by_parts": np.pad(by_parts, ((0, 0), (0, 0), (0, others - by_parts.shape[2]))),
            "handedness": self._handedness,
            "factors": self._factors,
            "couplings": self._couplings,
            "diagonal": self.diagonal,
        }
        indices = {
            "vertices": mesh.geometry.dofmaps[0],
            "orientation": self._orientation,
            "on_facets": on_facets,
        }
        ffi = self._module.ffi
        listed = ffi.new("Block[]", blocks)
        cells = {
            **{name: self._pointer(array) for name, array in arrays.items()},
            **{name: self._pointer(array, np.int32) for name, array in indices.items()},
            "signs": self._pointer(signs, np.int8),
            "densities": self._pointer(self._densities) if is_weighted else ffi.NULL,
            "cells": count,
            "coupled": coupled,
            "flux": width,
            "local": size,
            "kept": others,
            "traces": len(on_facets),
            "flux_row": base_element(flux).dim,
            "first_left": size + others * traces_only,
            "corners": sizes.dim + 1,
            "num_blocks": len(blocks),
            "blocks": listed,
        }
        self._cells = ffi.new("Cells *", cells)
        self._cells.complement = ffi.from_buffer("double[]", self.complement)
        with collective_errors(mesh.comm):
            if self._module.lib.eliminate(self._cells):
                raise MemoryError
        del self._alive[:for_blocks]

    def sweep(
        self, total: np.ndarray, local: list[Part], kept: list[Part], traces: Part, is_last: bool
    ) -> None:
        """Solve on all cells, as elimination.c describes. `total` sums up `diagonal`."""
        ffi = self._module.ffi
        vector = partial(ffi.from_buffer, "double[]")
        described = [
            [
                (p.dofs.shape[1], ffi.from_buffer("int32_t[]", p.dofs), *map(vector, p[1:]))
                for p in parts
            ]
            for parts in (local, kept, [traces])
        ]
        pointers = [ffi.new("Part[]", parts) for parts in described]
        if self._module.lib.sweep(self._cells, vector(total), *pointers, is_last):
            raise MemoryError

    def outflows(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For flux values at these places: their outflow times each shape function of u there."""
        size = self._tables.shape[1]
        *_, height, width = self._outflow.shape
        rows = self._orientation[cells] * height + places
        weights = self._densities[cells] * self._handedness[cells, None]

        def of_corner(corner: int) -> np.ndarray:
            table = self._tables[:, None] @ self._outflow[corner].reshape(-1, size, width)
            table[np.abs(table) < 1e-12 * np.abs(table).max()] = 0
            return table.reshape(-1, width).take(rows, axis=0) * weights[:, corner, None]

        return sum(map(of_corner, range(1, len(self._outflow))), of_corner(0))

    def _blocks(self, form: fem.Form, starts: list[int], shape: list[int]) -> list[dict[str, Any]]:
        """The form's kernels, placed on or above the diagonal."""
        is_transposed = starts[0] > starts[1]
        order = slice(None, None, -1 if is_transposed else 1)
        (row, column), (rows, columns) = starts[order], shape[order]
        place = {"row": row, "rows": rows, "column": column, "columns": columns}
        packed = fem.pack_coefficients(form)
        return [
            self._kernel(form, number, packed[fem.IntegralType.cell, number])
            | place
            | {"is_transposed": is_transposed}
            for number in range(form.ufcx_form.form_integral_offsets[1])
        ]

    def _side_blocks(self, form: fem.Form, width: int, count: int) -> list[dict[str, Any]]:
        """The kernels of the flux's own block that integrate over the boundary."""
        kind, offsets = fem.IntegralType.exterior_facet, form.ufcx_form.form_integral_offsets
        packed, result = fem.pack_coefficients(form), []
        for number in range(offsets[2] - offsets[1]):
            cells, sides = form._cpp_object.domains(kind, number).reshape(-1, 2).T
            order = np.argsort(cells)
            first = np.searchsorted(cells[order], np.arange(count + 1))
            coefficients = packed[kind, number]
            coefficients = coefficients[order] if coefficients.size else coefficients
            result.append(
                self._kernel(form, offsets[1] + number, coefficients)
                | {"rows": width, "columns": width}
                | {"first": self._pointer(first, np.int32)}
                | {"sides": self._pointer(sides[order], np.int32)}
            )
        return result

    def _kernel(self, form: fem.Form, number: int, coefficients: np.ndarray) -> dict[str, Any]:
        kernel = form.ufcx_form.form_integrals[number].tabulate_tensor_float64
        return {
            "kernel": int(self._module.ffi.cast("uintptr_t", kernel)),
            "coefficients": self._pointer(coefficients),
            "num_coefficients": coefficients.shape[1] if coefficients.size else 0,
            "constants": self._pointer(fem.pack_constants(form)),
        }

    def _pointer(self, array: np.ndarray, dtype: type = np.float64) -> Any:
        kind = "double[]" if dtype is np.float64 else f"{dtype.__name__}_t[]"
        self._alive.append(self._module.ffi.from_buffer(kind, np.ascontiguousarray(array, dtype)))
        return self._alive[-1]


def _size(space: fem.FunctionSpace) -> int:
    return int(space.ufl_element().dim)


def _slices(spaces: Mapping[str, Any], names: Sequence[str]) -> dict[str, slice]:
    ends = [0, *accumulate(_size(spaces[name]) for name in names)]
    return {name: slice(*ends[i : i + 2]) for i, name in enumerate(names)}


def _on_constants(lagrangian: Lagrangian, flux: str) -> fem.Form | None:
    """The flux's own block for constant fluxes; None if a coefficient varies within cells.

    The whole block follows from it at a tenth of the cost of quadrature.
    """
    function, mesh = lagrangian.functions[flux], lagrangian.mesh
    space = function_space(mesh, element_of("DG", mesh.basix_cell(), 0, function.ufl_shape))

    def derive() -> dict[str, ufl.Form]:
        in_cells = [residual for residual in lagrangian.objective if residual.kind == "cell"]
        parts = [linear_parts(r, {flux: function}, 0).get(flux) for r in in_cells]
        own = ufl.TestFunction(function.function_space)
        pairs = [
            [ufl.replace(part, {own: ufl.Argument(space, number)}) for number in (1, 0)]
            for part in parts
            if part is not None
        ]
        if any(polynomial_degree(trial) != 0 for trial, _ in pairs):
            return {}
        return {flux: sum(ufl.inner(*pair) for pair in pairs) * ufl.dx(mesh, degree=0)}

    return derived_forms(mesh, ["constant flux", flux, *lagrangian.description], derive).get(flux)


@cache
def _reference(
    flux: Any, potential: Any, by_corner: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the reference cell: the means of products of a row's functions tau, and the integrals
    of div(tau v) and of v div tau, which on any other cell differ in sign at most.

    The integrals have a first axis for a weight on tau: 1, or `by_corner` each hat function.
    """
    row = (flux.sub_elements[0] if flux.is_mixed else flux).basix_element
    scalar = potential.basix_element
    points, weights = basix.make_quadrature(row.cell_type, 2 * scalar.degree + by_corner)
    tau, v = row.tabulate(1, points), scalar.tabulate(1, points)[..., 0]
    products = np.einsum("q,qia,qjb->abij", weights / weights.sum(), tau[0], tau[0])
    hats = basix.create_element(
        basix.ElementFamily.P, row.cell_type, int(by_corner), discontinuous=True
    ).tabulate(1, points)[..., 0]
    divergence = np.einsum("q,qc,dqid,qj->cij", weights, hats[0], tau[1:], v[0])
    divergence += np.einsum("q,dqc,qid,qj->cij", weights, hats[1:], tau[0], v[0])
    outflow = divergence + np.einsum("q,qc,qid,dqj->cij", weights, hats[0], tau[0], v[1:])

    def by_rows(single: np.ndarray) -> np.ndarray:
        unit = np.eye(flux.dim // row.dim)
        return np.einsum("rs,cij->crijs", unit, single).reshape(-1, flux.dim, potential.dim)

    return products, by_rows(outflow), by_rows(divergence)
