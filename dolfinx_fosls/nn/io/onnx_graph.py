"""Networks as ONNX graphs: the steps of `Locator`, `ShapeFunctions` and `Layer`, node by node.

Written out because torch's converter takes minutes for a search whose sizes depend on the data.
"""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from dolfinx_fosls.common.monomials import monomials
from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.fe.prisms import PrismSpace
from dolfinx_fosls.nn.fe.spaces import Factor, ProductSpace
from dolfinx_fosls.nn.io.parts import MeshParts, Parts
from dolfinx_fosls.nn.layers import ACTIVATIONS, Layer
from dolfinx_fosls.nn.search.locator import Locator
from dolfinx_fosls.nn.search.prisms import PrismLocator

_OPSET, _IR_VERSION = 18, 8
_PROTOBUF_LIMIT = 2**31 - 2**24


class _Graph:
    """Collects nodes. An input is an earlier value's name, or data that becomes a constant."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self.bytes = 0

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        output = f"{operator}_{len(self.nodes)}"
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def constant(self, data: Any) -> str:
        array = np.asarray(data)
        if array.dtype.kind == "f":
            array = array.astype(self.dtype, copy=False)
        self.bytes += array.nbytes
        if self.bytes > _PROTOBUF_LIMIT:
            raise UnsupportedError("this network exceeds the 2 GB of an ONNX file: use .pt2")
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def long(self, x: str) -> str:
        return self("Cast", x, to=TensorProto.INT64)

    def sum(self, x: str, axis: int) -> str:
        return self("ReduceSum", x, [axis], keepdims=0)


def to_onnx(parts: Parts, dtype: np.dtype, in_features: int, out_features: int) -> onnx.ModelProto:
    """A model from "points" (n, in_features) to "values" (n, out_features)."""
    g = _Graph(dtype)
    nan = g("ReduceMax", g("Cast", g("IsNaN", "points"), to=TensorProto.INT32), [1])
    nan = g("Cast", nan, to=TensorProto.BOOL)
    x = g("Where", nan, 0.0, "points")
    if isinstance(parts, MeshParts):
        values = _on_mesh(g, parts, x)
    else:
        values = g("Transpose", x)
        for layer in parts:
            values = _layer(g, layer, values)
        values = g("Transpose", values)
    g("Where", nan, np.nan, values)
    g.nodes[-1].output[0] = "values"

    kind = helper.np_dtype_to_tensor_dtype(g.dtype)
    inputs = [helper.make_tensor_value_info("points", kind, ["n", in_features])]
    outputs = [helper.make_tensor_value_info("values", kind, ["n", out_features])]
    return helper.make_model(
        helper.make_graph(g.nodes, "network", inputs, outputs, g.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="dolfinx_fosls",
    )


def _on_mesh(g: _Graph, parts: MeshParts, x: str) -> str:
    space, locator, coefficients = parts.space, parts.locator, parts.coefficients
    pieces = [] if coefficients is None else np.split(coefficients, np.cumsum(space.counts)[:-1])
    if isinstance(space, PrismSpace) and isinstance(locator, PrismLocator):
        t, x = g("Slice", x, [0], [1], [1]), g("Slice", x, [1], [space.dim], [1])
        (slab, in_time), (cell, found) = _cells(g, locator.time, t), _cells(g, locator, x)
        shares, found = _shapes(g, space.time, t, slab, []), g("And", in_time, found)
        local = []
        for factor, clock, own in zip(space.factors, space.clocks, pieces, strict=True):
            rows = g("Mul", g.long(g("Gather", space.time.factors[clock].dofs, slab)), factor.count)
            columns = g("Unsqueeze", g.long(g("Gather", factor.dofs, cell)), [1])
            chosen = g("Gather", own, g("Add", g("Unsqueeze", rows, [2]), columns))
            local.append(g.sum(g("Mul", chosen, shares[clock]), 1))
    else:
        cell, found = _cells(g, locator, x)
        local = [
            g("Gather", np.append(own, 0.0), g("Gather", factor.dofs, cell))
            for factor, own in zip(space.factors, pieces, strict=False)
        ]
    outputs = _shapes(g, space, x, cell, local)
    if local:
        outputs = [outputs[number] for number in space.outputs]
    else:
        outputs = [_spread(g, f, own, cell) for f, own in zip(space.factors, outputs, strict=True)]
    values = g("Concat", *(g("Flatten", output, axis=1) for output in outputs), axis=1)
    return g("Where", g("Unsqueeze", found, [1]), values, 0.0)


def _cells(g: _Graph, locator: Locator, x: str) -> tuple[str, str]:
    """Each point's cell or else 0, and whether it has one."""
    cell = _search(g, locator, x)
    found = g("Less", cell, len(locator.index.planes))
    return g("Where", found, cell, 0), found


def _search(g: _Graph, locator: Locator, x: str) -> str:
    """Each point's cell, or the number of cells if it has none."""
    tree, none = locator.index.tree, len(locator.index.planes)
    origin, scale, last = (g.constant(rows) for rows in tree.axes.swapaxes(0, 1))
    steps, first = g.constant(tree.strides[:, :-1]), g.constant(tree.strides[:, -1])
    planes = g.constant(locator.index.planes)
    # ONNX Runtime warns of constants that no node uses.
    child = g.constant(tree.child) if tree.levels > 1 else ""
    grid = g.constant([0])
    for level in range(1, tree.levels + 1):
        place = g("Mul", g("Sub", x, g("Gather", origin, grid)), g("Gather", scale, grid))
        place = g.long(g("Min", g("Max", place, 0.0), g("Gather", last, grid)))
        box = g(
            "Add", g.sum(g("Mul", place, g("Gather", steps, grid)), 1), g("Gather", first, grid)
        )
        if level < tree.levels:
            grid = g("Max", grid, g.long(g("Gather", child, box)))

    bounds, candidates = g.constant(tree.starts), g.constant(tree.candidates)
    starts, ends = g("Gather", bounds, box), g("Gather", bounds, g("Add", box, 1))
    cell = g("Expand", none, g("Shape", box))
    homogeneous = g("Pad", x, [0, 0, 0, 1], 1.0)
    for begin, end in locator.batches:
        left = g("And", g("Equal", cell, none), g("Less", g("Add", starts, begin), ends))
        left = g("Squeeze", g("NonZero", left), [0])
        slots = g("Add", g("Gather", starts, left), np.arange(begin, end)[:, None])
        tried = g("Gather", candidates, g("Min", slots, g("Sub", g("Gather", ends, left), 1)))
        points = g("Unsqueeze", g("Gather", homogeneous, left), [1])
        distance = g.sum(g("Mul", g("Gather", planes, tried), points), 3)
        # Compared first, since a minimum may drop the NaN that an infinite point gives.
        inside = g("Cast", g("Greater", distance, 0.0), to=TensorProto.INT32)
        inside = g("Cast", g("ReduceMin", inside, [2], keepdims=0), to=TensorProto.BOOL)
        hit = g("ReduceMin", g("Where", inside, g.long(tried), none), [0], keepdims=0)
        cell = g("ScatterElements", cell, left, hit)
    return cell


def _shapes(g: _Graph, space: ProductSpace, x: str, cell: str, weights: list[str]) -> list[str]:
    """Each factor's shape functions (n, functions, components), or with weights their one sum."""
    mesh, d = space.mesh, space.mesh.dim
    gradients = g("Gather", mesh.frames[:, 1:], cell)
    offsets = g("Unsqueeze", g("Sub", x, g("Gather", mesh.frames[:, 0], cell)), [1])
    local = g.sum(g("Mul", gradients, offsets), 2)
    barycentric = g("Concat", g("Sub", 1.0, g("ReduceSum", local, [1])), local, axis=1)
    powers = [g("Expand", 1.0, g("Concat", g("Shape", cell), [1], axis=0)), barycentric]
    for degree in range(2, space.degree + 1):
        lower = [monomials(d, degree - 1)[m[:-1]] for m in monomials(d, degree)]
        last = g("Gather", barycentric, [m[-1] for m in monomials(d, degree)], axis=1)
        powers.append(g("Mul", g("Gather", powers[-1], lower, axis=1), last))
    piola = {"covariant": gradients}  # Transposed, to act on rows.
    if space.has_contravariant:
        piola["contravariant"] = g("Gather", mesh.contravariant.swapaxes(1, 2), cell)

    outputs = []
    for number, factor in enumerate(space.factors):
        element = factor.element
        table = element.table.reshape(-1, element.table.shape[2]).T
        shapes = g("MatMul", powers[element.degree], table)
        shapes = g("Reshape", shapes, [0, *element.table.shape[:2]])
        if weights:
            shapes = g("ReduceSum", g("Mul", shapes, g("Unsqueeze", weights[number], [2])), [1])
        if element.mapping != "identity":
            matrices = g("Unsqueeze", piola[element.mapping], [1])
            shapes = g.sum(g("Mul", g("Unsqueeze", shapes, [3]), matrices), 2)
        outputs.append(shapes)
    return outputs


def _spread(g: _Graph, factor: Factor, shapes: str, cell: str) -> str:
    """From the cells' own shape functions to all of the factor's."""
    components = factor.element.components
    size = g("Concat", g("Shape", cell), [factor.count + 1, components], axis=0)
    places = g("Expand", g("Unsqueeze", g("Gather", factor.dofs, cell), [2]), [1, 1, components])
    shapes = g("ScatterElements", g("Expand", 0.0, size), places, shapes, axis=1)
    return g("Slice", shapes, [0], [factor.count], [1])


def _layer(g: _Graph, layer: Layer, x: str) -> str:
    weight, bias, codes = layer.to_scipy()
    entries, batch = weight.tocoo(), g("Shape", x, start=1)
    terms = g("Mul", g("Gather", x, entries.col), entries.data[:, None])
    rows = g("Expand", entries.row[:, None], g("Shape", terms))
    zeros = g("Expand", 0.0, g("Concat", [layer.out_features], batch, axis=0))
    y = g("Add", g("ScatterElements", zeros, rows, terms, reduction="add"), bias[:, None])
    result = y
    for kind in sorted(set(layer.activation.kinds) - {"id"}):
        active = g("Where", g("Greater", y, 0.0), 1.0, 0.0) if kind == "bisu" else g("Max", y, 0.0)
        if kind == "relu2":
            active = g("Mul", active, active)
        result = g("Where", (codes == ACTIVATIONS.index(kind))[:, None], active, result)
    return result
