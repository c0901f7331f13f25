"""Spaces on prisms, the products of a slab of time and a cell, and their evaluation.

Nothing here is stored by prism. Prism `slab * cells + cell` is a number and no more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from dolfinx_fosls.common.checksums import digest
from dolfinx_fosls.common.monomials import tabulate
from dolfinx_fosls.nn.fe.compiled import Blend, CompiledSpace
from dolfinx_fosls.nn.fe.shapes import ShapeFunctions
from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.fe.spaces import Element, Factor, ProductSpace, number_dofs


@dataclass(frozen=True, eq=False)
class PrismSpace(ProductSpace):
    """A space on a spatial mesh, times a space on the slabs of time.

    A factor's coefficients are a matrix, row by row, with a row for each shape function in time.

    Attributes:
        time: Has one scalar factor for each field, in the order of `fields`.
    """

    time: ProductSpace

    @property
    def dim(self) -> int:
        return self.mesh.dim + 1

    @cached_property
    def clocks(self) -> list[int]:
        """For each factor, the number of its factor in time."""
        field = {n: i for i, numbers in enumerate(self.fields.values()) for n in numbers}
        return [field[number] for number in range(len(self.factors))]

    @cached_property
    def counts(self) -> list[int]:
        pairs = zip(self.factors, self.clocks, strict=True)
        return [factor.count * self.time.factors[clock].count for factor, clock in pairs]

    @cached_property
    def fingerprint(self) -> str:
        spatial = ProductSpace(self.mesh, self.factors, self.fields)
        return digest(spatial.fingerprint, self.time.fingerprint)


def time_space(times: np.ndarray, nodes: dict[str, np.ndarray]) -> ProductSpace:
    """Piecewise polynomials between increasing `times`.

    Args:
        times: The borders of the slabs.
        nodes: For each field, the ascending points in [0, 1] of its Lagrange basis on a slab.
            If 0 and 1 are among them, the field is continuous.
    """
    slabs = np.arange(len(times) - 1)[:, None] + np.arange(2)
    factors = []
    for points in nodes.values():
        degree, entities = len(points) - 1, np.full(len(points), 0b11)
        if continuous := (points[0], points[-1]) == (0, 1):
            entities[[0, -1]] = 0b01, 0b10
        table = np.linalg.inv(tabulate(np.column_stack([1 - points, points]), degree)).T
        name = f"{'P' if continuous else 'DG'}{degree}"
        element = Element(name, degree, "identity", table[:, None].copy(), entities)
        factors.append(number_dofs(element, slabs))
    mesh = Simplices(np.array(times, dtype=float)[:, None], slabs)
    return ProductSpace(mesh, tuple(factors), {name: (i,) for i, name in enumerate(nodes)})


class PrismShapes(ShapeFunctions):
    """Evaluates a function at points (t, x) whose prisms are known."""

    space: PrismSpace

    def __init__(self, space: PrismSpace, dtype: np.dtype) -> None:
        super().__init__(space, dtype)
        self.time, self.compiled = ShapeFunctions(space.time, dtype), CompiledPrisms(space, dtype)

    def corner(self) -> Tensor:
        return torch.cat([self.time.corner(), super().corner()])

    def forward(self, x: Tensor, cell: Tensor, weights: list[Tensor] | None) -> list[Tensor]:
        assert weights is not None
        num_cells = self.space.mesh.num_cells
        slab, cell = cell // num_cells, cell % num_cells
        shares = self.time(x[:, :1], slab, None)
        local = []
        for number, clock in enumerate(self.space.clocks):
            rows = self.time.dofs(clock, slab) * self.space.factors[number].count
            places = rows[:, :, None] + self.dofs(number, cell)[:, None]
            chosen = weights[number].index_select(0, places.flatten()).view_as(places)
            local.append((chosen * shares[clock][0].T[:, :, None]).sum(1))
        return self.combined(x[:, 1:], cell, local)


class CompiledPrisms(CompiledSpace):
    """The kernel evaluates in space, with the rows of the point's slab blended for its time."""

    def __init__(self, space: PrismSpace, dtype: np.dtype) -> None:
        super().__init__(space, dtype)
        self._space = space
        self._powers = [_in_powers(factor) for factor in space.time.factors]

    def evaluate(
        self,
        coefficients: np.ndarray,
        x: np.ndarray,
        cells: np.ndarray,
        blends: Sequence[Blend] = (),
    ) -> np.ndarray:
        values = super().evaluate(coefficients, *self._in_space(x, cells), self._blends(x, cells))
        values[np.isnan(x[:, 0])] = np.nan
        return values

    def pull_back(
        self,
        coefficients: np.ndarray,
        x: np.ndarray,
        cells: np.ndarray,
        outer: np.ndarray,
        wanted: tuple[bool, ...],
        blends: Sequence[Blend] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        given = (coefficients, *self._in_space(x, cells))
        by_coefficients, by_x = super().pull_back(*given, outer, wanted, self._blends(x, cells))
        if not wanted[1]:
            return by_coefficients, by_x
        rates = super().evaluate(*given, self._blends(x, cells, order=1))
        by_t = np.where(cells < 0, 0, np.einsum("ij,ij->i", rates, outer))
        return by_coefficients, np.column_stack([by_t, by_x])

    def _in_space(self, x: np.ndarray, prisms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = np.where(prisms < 0, prisms, prisms % self._space.mesh.num_cells)
        return np.ascontiguousarray(x[:, 1:]), cells

    def _blends(self, x: np.ndarray, prisms: np.ndarray, order: int = 0) -> list[Blend]:
        """For each output, the shape functions in time or their derivatives of an `order`."""
        space = self._space
        slabs = np.maximum(prisms, 0) // space.mesh.num_cells
        start, rate = space.time.mesh.frames[:, :, 0].take(slabs, axis=0).T
        centred = (np.where(prisms < 0, start, x[:, 0]) - start) * rate - 0.5
        blends = []
        for factor, powers in zip(space.time.factors, self._powers, strict=True):
            terms = polynomial.polyder(powers, order) if order else powers
            shares = polynomial.polyvander(centred, len(terms) - 1) @ terms
            if order:
                shares *= rate[:, None] ** order
            rows = factor.dofs.take(slabs, axis=0).astype(np.int32, copy=False)
            blends.append((rows, np.ascontiguousarray(shares)))
        return [blends[space.clocks[number]] for number in space.outputs]


def _in_powers(factor: Factor) -> np.ndarray:
    """The shape functions on [0, 1] in powers of the distance from 1/2, (powers, functions)."""
    degree, points = factor.element.degree, np.linspace(0, 1, factor.element.degree + 1)
    values = tabulate(np.column_stack([1 - points, points]), degree) @ factor.element.table[:, 0].T
    return np.linalg.solve(polynomial.polyvander(points - 0.5, degree), values)
