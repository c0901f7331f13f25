"""What all networks on a mesh share: hidden layers on demand, and the shortcut past them."""

from collections.abc import Callable
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError, UnsupportedError, warn
from dolfinx_fosls.nn.constructions.gated import GATE, GatedLayers
from dolfinx_fosls.nn.constructions.hats import HatLayers
from dolfinx_fosls.nn.fe.shapes import ShapeFunctions
from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.fe.spaces import Factor, ProductSpace
from dolfinx_fosls.nn.io.parts import MeshParts
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.network import Network
from dolfinx_fosls.nn.search.index import Index
from dolfinx_fosls.nn.search.locator import Locator
from dolfinx_fosls.nn.tracing import NETWORK_FILES, refuse_torchscript

CONSTRUCTIONS = ("everywhere", "almost-everywhere", "relu")
# What depends on the mesh alone is shared among networks for as long as someone holds it.
_indices: WeakValueDictionary[tuple, Index] = WeakValueDictionary()
_hidden_layers: WeakValueDictionary[tuple, Layer] = WeakValueDictionary()


def construction_for(activations: str, almost_everywhere: bool) -> str:
    """The name of the construction that the public options ask for."""
    if not isinstance(activations, str) or activations not in ("mixed", "relu"):
        raise InputError(f"activations must be 'mixed' or 'relu', not {activations!r}")
    if activations == "relu":
        return "relu"
    return "almost-everywhere" if almost_everywhere else "everywhere"


def search_index(mesh: Simplices, dtype: torch.dtype, kind: str = "cells") -> Index:
    """The mesh's one index in this precision. `kind` names its cells in a warning."""
    key, precision = (mesh.fingerprint, dtype), np.dtype(str(dtype).removeprefix("torch."))
    index = _indices[key] = _indices.get(key) or Index(mesh, precision)
    if index.unresolved:
        warn(
            f"{index.unresolved} {kind} are too small or too flat for {precision} at their "
            "distance from the origin; values in and next to them are unreliable"
        )
    return index


class MeshNetwork(Network):
    """A network whose hidden layers follow from a mesh; subclasses supply the output layer.

    Calling it looks up each point's cell and evaluates only that cell's subnetwork.
    """

    fingerprint: Tensor
    _rebuilt: ClassVar[tuple[str, ...]] = (
        "space",
        "construction",
        "_hats",
        "locator",
        "shapes",
        "fingerprint",
    )

    def __init__(self, space: ProductSpace, construction: str, fields: dict[str, slice]) -> None:
        self._describe(space.dim, max(place.stop for place in fields.values()), fields)
        self.space, self.construction = space, construction
        self._hats = HatLayers(space) if construction == "relu" else None
        self._set_precision(torch.float64)
        # In the state dict, so that coefficients cannot be loaded into another space.
        digest = np.frombuffer(bytes.fromhex(space.fingerprint), dtype=np.uint8)
        self.register_buffer("fingerprint", torch.from_numpy(digest.copy()))

    def _set_precision(self, dtype: torch.dtype) -> None:
        index = search_index(self.space.mesh, dtype)
        self.locator, self.shapes = Locator(index), ShapeFunctions(self.space, index.planes.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Rounding the planes would open gaps between cells: derive them anew for each precision.
        target = fn(self.like.new_empty(0))
        if target.dtype not in (torch.float32, torch.float64):
            raise UnsupportedError(f"a mesh needs float32 or float64, not {target.dtype}")
        if target.dtype != self.like.dtype:
            device = self.like.device
            self._set_precision(target.dtype)
            self.locator.to(device)
            self.shapes.to(device)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any, **kw: Any) -> None:
        theirs = state_dict.get(f"{prefix}fingerprint")
        if theirs is not None and bytes(theirs.tolist()).hex() != self.space.fingerprint:
            raise InputError("this state dict belongs to a network on another mesh or space")
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    @property
    def like(self) -> Tensor:
        return self.locator.planes

    @property
    def _hidden(self) -> GatedLayers | HatLayers:
        space, everywhere = self.space, self.construction == "everywhere"
        return self._hats or GatedLayers(space.mesh, self.locator.index, space.degree, everywhere)

    @property
    def depth(self) -> int:
        """The number of layers, the output layer included."""
        return self._hidden.count + 1

    @property
    def layers(self) -> list[Layer]:
        """The layers for the present coefficients. They are built on demand and not kept."""
        hidden, like, space = self._hidden, self.like, self.space
        key = (space.mesh.fingerprint, space.degree, self.construction, like.dtype, like.device)
        layers = [_hidden_layers.get((*key, number)) for number in range(hidden.count)]
        kept = [x for x in layers if x and (x.bias.dtype, x.bias.device) == key[-2:]]
        if len(kept) < hidden.count:
            kept = [layer.to(like) for layer in hidden.build()]
            _hidden_layers.update({(*key, number): layer for number, layer in enumerate(kept)})
        readouts = {k: hidden.readout(k) for k in {f.element.degree for f in space.factors}}
        rows = [_product(matrix, readouts[degree]) for matrix, degree in self._output_polynomials()]
        return [*kept, Layer(sp.vstack(rows)).to(like)]

    def forward(self, points: Any) -> Tensor:
        """Evaluate at points (..., d), giving (..., out_features): 0 outside, NaN for NaN."""
        given = self._as_points(points, keep_precision=True)
        if given.ndim == 2:  # Reshaping would take a third of the time for one point.
            return self._evaluate(given)
        values = self._evaluate(given.reshape(-1, self.in_features))
        return values.reshape(*given.shape[:-1], self.out_features)

    def realize(self, points: Any) -> Tensor:
        """The values of `forward`, computed by multiplying out `layers`, in chunks.

        Each point costs as many operations as the network's size. Memory stays bounded
        unless the points require a gradient; the coefficients count as constants.
        """
        given = self._as_points(points, keep_precision=True)
        x = given.to(self.like.dtype)
        if given.dtype == torch.float32 != x.dtype:
            x = x + self.locator.step_inside(given.reshape(-1, self.in_features)).reshape(x.shape)
        return super().realize(x.clamp(-GATE / 2**10, GATE / 2**10))

    def contains(self, points: Any) -> Tensor:
        """Whether points (..., d) lie in the closed domain, up to rounding: booleans (...)."""
        given = self._as_points(points, keep_precision=True)
        return self.locator(given.reshape(-1, self.in_features)).reshape(given.shape[:-1]) >= 0

    def extra_repr(self) -> str:
        elements = ", ".join(dict.fromkeys(f.element.name for f in self.space.factors))
        return (
            f"{self.in_features} -> {self.out_features}, fields={list(self.fields)}, {elements}, "
            f"cells={self.space.mesh.num_cells}, depth={self.depth}, {self.construction}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _as_points(self, points: Any, keep_precision: bool = False) -> Tensor:
        if torch.jit.is_tracing():
            refuse_torchscript(NETWORK_FILES)
        return super()._as_points(points, keep_precision)

    def _parts(self) -> MeshParts:
        return MeshParts(self.space, self.construction, self.locator)

    def _shape_polynomials(self, factor: Factor) -> sp.csr_array:
        """Each component of each shape function, in terms of all cells' monomials."""
        num_cells, (_, components, terms) = len(factor.dofs), factor.element.table.shape
        entries = np.broadcast_arrays(
            self._physical(factor, factor.element.table[None]),
            factor.dofs[..., None, None] * components + np.arange(components)[:, None],
            np.arange(num_cells * terms).reshape(-1, 1, 1, terms),
        )
        values, rows, columns = (array.ravel() for array in entries)
        shape = ((factor.count + 1) * components, num_cells * terms)
        return sp.csr_array((values, (rows, columns)), shape=shape)[:-components]

    def _physical(self, factor: Factor, reference: np.ndarray) -> np.ndarray:
        """Push polynomials (cells, n, components, monomials) forward to their cells."""
        if factor.element.mapping == "identity":
            return reference
        return self.space.mesh.push_forward(factor.element.mapping)[:, None] @ reference

    def _evaluate(self, given: Tensor) -> Tensor:
        """The outputs at points (n, d) of any precision."""
        raise NotImplementedError

    def _output_polynomials(self) -> list[tuple[sp.csr_array, int]]:
        """Consecutive outputs in terms of all cells' monomials, with the degree of those."""
        raise NotImplementedError


def _product(a: sp.csr_array, b: sp.csr_array) -> sp.csr_array:
    """a @ b without the entries that are mere rounding, which would make the size erratic."""
    product = a @ b
    noise = 16 * np.finfo(np.float64).eps * (abs(a) @ abs(b))
    return product - product.multiply(abs(product) < noise)
