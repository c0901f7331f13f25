"""Hidden layers that select a cell with BiSU neurons and put out polynomials on it alone.

docs/constructions.md derives them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.common.monomials import elevation, product_layers
from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.layers import ACTIVATIONS, Layer
from dolfinx_fosls.nn.search.halfspaces import half_spaces
from dolfinx_fosls.nn.search.index import Index

# Switches a cell's coordinates off. It only ever multiplies 0 in the live cell, so it costs no
# accuracy, and it is finite in float32.
GATE = 2.0**120


class GatedLayers:
    """The hidden layers for all spaces up to one degree on one mesh."""

    def __init__(self, mesh: Simplices, index: Index, degree: int, everywhere: bool) -> None:
        self.mesh, self.index, self.degree, self.everywhere = mesh, index, degree, everywhere
        self.products, self.monomials = product_layers(mesh.dim, max(degree, 1))
        self.count = 2 + everywhere + (degree > 0) + len(self.products)

    def build(self) -> Iterator[Layer]:
        """The layers, first to last."""
        mesh, n, d = self.mesh, self.mesh.num_cells, self.mesh.dim
        planes = self.index.planes.astype(np.float64)
        if not self.everywhere:
            on_facet = np.roll(mesh.corners(), 1, axis=1)
            planes[..., d] = -np.einsum("cij,cij->ci", planes[..., :d], on_facet)
        # The weights and bias of each BiSU layer; the last one is positive in the live cell only.
        steps = [(sp.csr_array(planes[..., :d].reshape(-1, d)), planes[..., d].ravel())]
        steps.append((_for_each_cell(np.ones((1, d + 1)), n), np.full(n, -d - 0.5)))
        if self.everywhere:
            steps.append((sp.eye_array(n) - self._earlier_neighbours(), np.zeros(n)))
        if self.degree == 0:
            yield from (Layer(weight, bias, "bisu") for weight, bias in steps)
            return

        # Negated, it is 0 in the live cell and 1 elsewhere. ReLU pairs carry x along.
        weight, bias = steps.pop()
        steps.append((-weight, 1 - bias if self.everywhere else -bias))
        signs = sp.vstack([sp.eye_array(d), -sp.eye_array(d)])
        kinds = np.array([ACTIVATIONS.index("relu"), ACTIVATIONS.index("bisu")], dtype=np.uint8)
        for number, (weight, bias) in enumerate(steps):
            both = (
                sp.block_diag([sp.eye_array(2 * d), weight])
                if number
                else sp.vstack([signs, weight])
            )
            yield Layer(both, np.r_[np.zeros(2 * d), bias], kinds.repeat([2 * d, len(bias)]))

        coordinates = sp.kron(
            np.ones((n, 1)), sp.vstack([sp.csr_array((1, 2 * d)), signs.T]), "csr"
        )
        gates = _for_each_cell(-np.array([[1.0]] + [[GATE]] * d), n)
        bias = np.column_stack([np.ones(n), -self._low()]).ravel()
        yield Layer(sp.hstack([coordinates, gates]), bias, "relu")

        for number, product in enumerate(self.products):
            blocks = product if number else product @ self._barycentric()
            yield Layer(_for_each_cell(blocks, n), None, "relu2")

    def readout(self, degree: int) -> sp.csr_array:
        """The matrix from the last hidden layer to each cell's monomials of `degree`."""
        if self.degree > 1:
            blocks = elevation(self.mesh.dim, degree, self.degree) @ self.monomials
        elif degree == 1:
            blocks = self._barycentric()
        else:
            blocks = np.eye(1, self.mesh.dim + 1 if self.degree else 1)
        return _for_each_cell(blocks, self.mesh.num_cells)

    def _low(self) -> np.ndarray:
        return half_spaces(self.mesh, self.index.planes.dtype).low.astype(np.float64)

    def _barycentric(self) -> np.ndarray:
        """The barycentric coordinates in terms of the features (1, x - low)."""
        at_low = self.mesh.barycentric(slice(None), self._low()[:, None])
        return np.concatenate([at_low.transpose(0, 2, 1), self.mesh.gradients()], axis=2)

    def _earlier_neighbours(self) -> sp.csr_array:
        """For each cell, the earlier cells that touch it."""
        incidence = self.mesh.incidence()
        # Across a slit, a cell may touch a vertex that is none of its own.
        touching = incidence @ (incidence + self.index.cells_at(self.mesh.vertices)).T
        return sp.tril(touching + touching.T, -1, format="csr").astype(np.float64)


def _for_each_cell(blocks: np.ndarray, num_cells: int) -> sp.csr_array:
    """The block diagonal matrix of one block a cell, or of one block repeated."""
    if blocks.ndim == 2:
        return sp.csr_array(sp.kron(sp.eye_array(num_cells), sp.csr_array(blocks), format="csr"))
    return sp.bsr_array((blocks, np.arange(num_cells), np.arange(num_cells + 1))).tocsr()
