"""The network of a function of time and space that is a polynomial on each prism."""

import numpy as np
import scipy.sparse as sp
import torch

from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.calculus import side_by_side
from dolfinx_fosls.nn.constructions.gated import GatedLayers
from dolfinx_fosls.nn.constructions.products import Output, multiplying_layers
from dolfinx_fosls.nn.fe.functions import FunctionNetwork
from dolfinx_fosls.nn.fe.mesh_network import search_index
from dolfinx_fosls.nn.fe.prisms import PrismShapes, PrismSpace
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.search.prisms import PrismLocator

# Building takes about 100 bytes for each.
_MOST_WEIGHTS = 2e8


class SlabNetwork(FunctionNetwork):
    """The exact network of a run of `march`, with the inputs (t, x); made by `to_torch` or `load`.

    It holds the spatial mesh, the slabs' borders and the coefficients, and no space-time mesh.
    """

    space: PrismSpace
    locator: PrismLocator
    _format_version = 2

    def __init__(
        self, space: PrismSpace, coefficients: object, construction: str = "everywhere"
    ) -> None:
        if construction == "relu":
            raise UnsupportedError(
                "activations='relu' cannot multiply functions of t and of x, as a run needs; "
                "it takes continuous P1 functions, such as the u of run.at(t) at degree 1"
            )
        super().__init__(space, coefficients, construction)

    @property
    def times(self) -> np.ndarray:
        """The borders of the slabs, from the first time to the last."""
        return self.space.time.mesh.vertices[:, 0].copy()

    @property
    def depth(self) -> int:
        """The number of layers, the output layer included."""
        return self._branches[0].count + 2

    @property
    def layers(self) -> list[Layer]:
        """The layers for the present coefficients, built on demand. They grow with the prisms."""
        time, space = self._branches
        terms = sum(len(f.element.table) for f in self.space.time.factors) / len(self.fields)
        neurons = 2 * self.out_features * terms * time.mesh.num_cells
        if (weights := neurons * space.readout(space.degree).shape[1]) > _MOST_WEIGHTS:
            raise UnsupportedError(
                f"the literal layers of this run would hold about {weights:.1e} weights, which is "
                "too many to build; calling, saving and exporting the network need none of them"
            )
        pairs = zip(time.build(), space.build(), strict=True)
        hidden = [side_by_side(pair, sp.block_diag) for pair in pairs]
        last = multiplying_layers(time, space, self._outputs())
        return [layer.to(self.like) for layer in (*hidden, *last)]

    def extra_repr(self) -> str:
        return super().extra_repr().replace(", depth=", f", slabs={len(self.times) - 1}, depth=")

    def _set_precision(self, dtype: torch.dtype) -> None:
        index = search_index(self.space.mesh, dtype)
        self.locator = PrismLocator(index, search_index(self.space.time.mesh, dtype, "slabs"))
        self.shapes = PrismShapes(self.space, index.planes.dtype)

    def _with(self, coefficients: torch.Tensor) -> "SlabNetwork":
        return SlabNetwork(self.space, coefficients, self.construction).to(self.like)

    @property
    def _branches(self) -> list[GatedLayers]:
        """The hidden layers for t and for x. One degree gives both one depth."""
        degree = max(self.space.degree, self.space.time.degree, 1)
        return [
            GatedLayers(index.mesh, index, degree, self.construction == "everywhere")
            for index in (self.locator.time.index, self.locator.index)
        ]

    def _outputs(self) -> list[Output]:
        space, outputs = self.space, []
        weights = self.shapes.split(self.coefficients.detach().cpu().double())
        for number in space.outputs:
            factor, clock = space.factors[number], space.time.factors[space.clocks[number]]
            rows = weights[number].numpy().reshape(clock.count, factor.count)
            rows = clock.element.table[:, 0].T @ rows[clock.dofs]
            shapes, components = self._shape_polynomials(factor), factor.element.components
            for component in range(components):
                polynomials = rows.reshape(-1, factor.count) @ shapes[component::components]
                polynomials = polynomials.reshape(*rows.shape[:2], -1)
                outputs.append(Output(polynomials, factor.element.degree))
        return outputs
