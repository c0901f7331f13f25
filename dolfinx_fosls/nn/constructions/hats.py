"""Hidden layers of ReLU neurons only, which put out the hat functions of any mesh.

With the barycentric coordinates l of a cell K at the vertex p, extended affinely, the tent

    T = relu(l_p - M * sum of relu(-l_i) over the other vertices i)

equals p's hat on K, and lies below it in the rest of the domain once the slope M is large
enough. So the hat is the maximum of the tents around p. docs/constructions.md has the proof.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.constructions.slopes import SLIT, tent_slopes
from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.layers import Layer


class HatLayers:
    """The hidden layers for all continuous, piecewise linear fields on one mesh."""

    def __init__(self, space: ProductSpace) -> None:
        mesh = self.mesh = space.mesh
        for name, numbers in space.fields.items():
            for element in (space.factors[number].element for number in numbers):
                if not element.is_hat:
                    raise UnsupportedError(
                        f"activations='relu' needs continuous P1, but {name!r} is in "
                        f"{element.name}: a ReLU network is continuous and piecewise linear, "
                        "and this space has jumps or higher degree"
                    )
        # Tents are numbered cell * (d + 1) + corner; `order` sorts them by vertex.
        self.order = np.argsort(mesh.cells.ravel(), kind="stable")
        self.patch_sizes = np.bincount(mesh.cells.ravel())
        self.first_tent = self.order[np.cumsum(self.patch_sizes) - self.patch_sizes]
        for factor in space.factors:
            cut = factor.dofs != factor.dofs.ravel()[self.first_tent][mesh.cells]
            if cut.any():
                raise UnsupportedError(SLIT.format(mesh.vertices[mesh.cells[cut][0]].tolist()))
        self.slopes = tent_slopes(mesh)
        self.count = 3 + int(self.patch_sizes.max() - 1).bit_length()

    def build(self) -> Iterator[Layer]:
        """The layers, first to last."""
        mesh, d = self.mesh, self.mesh.dim
        signs = sp.vstack([sp.eye_array(d), -sp.eye_array(d)])
        # x - p for each vertex p, so that tiny or distant cells lose no digits.
        shifts = np.hstack([-mesh.vertices, mesh.vertices]).ravel()
        yield Layer(sp.kron(np.ones((len(mesh.vertices), 1)), signs, "csr"), shifts, "relu")

        cell, corner = np.divmod(self.order, d + 1)
        is_peak = corner[:, None] == np.arange(d + 1)
        gradients = mesh.gradients(cell) * np.where(is_peak, 1, -1)[..., None]
        blocks = np.concatenate([gradients, -gradients], axis=2)
        starts = np.arange(len(cell) + 1)
        weight = sp.bsr_array((blocks, mesh.cells[cell, corner], starts))
        yield Layer(weight, is_peak.ravel(), "relu")

        blocks = np.where(is_peak, 1.0, -self.slopes.ravel()[self.order, None])[:, None]
        yield Layer(sp.bsr_array((blocks, starts[:-1], starts)), None, "relu")
        yield from (Layer(weight, None, "relu") for weight in self._maxima()[0])

    def readout(self, degree: int) -> sp.csr_array:
        """The matrix from the last hidden layer to the hats, each in the row of its first tent."""
        vertices = np.arange(len(self.first_tent))
        entries = (np.ones(len(vertices)), (self.first_tent, vertices))
        return sp.csr_array(entries, shape=(len(self.order), len(vertices))) @ self._maxima()[1]

    def _maxima(self) -> tuple[list[sp.csr_array], sp.csr_array]:
        """Binary trees of max(a, b) = relu(a - b) + relu(b) for b >= 0, and their readout."""
        sizes, weights = self.patch_sizes, []
        values = sp.eye_array(len(self.order), format="csr")
        while sizes.max() > 1:
            neuron = np.arange(sizes.sum())
            place = neuron - np.repeat(np.cumsum(sizes) - sizes, sizes)
            paired = neuron[(place % 2 == 0) & (place + 1 < np.repeat(sizes, sizes))]
            partner = sp.csr_array((np.ones(len(paired)), (paired, paired + 1)), (len(neuron),) * 2)
            weights.append(values - partner @ values)
            values = sp.csr_array((np.ones(len(neuron)), (np.cumsum(place % 2 == 0) - 1, neuron)))
            sizes = (sizes + 1) // 2
        return weights, values
