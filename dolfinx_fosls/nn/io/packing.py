"""What the model file and the loss file share: above all, a space as named arrays."""

from math import comb
from typing import Any

from dolfinx_fosls import __version__
from dolfinx_fosls.common.tensor_file import Arrays
from dolfinx_fosls.nn.fe.simplices import Simplices
from dolfinx_fosls.nn.fe.spaces import MAPPINGS, Element, Factor, ProductSpace

WRITTEN_BY = f"dolfinx_fosls {__version__}"


def pack_space(space: ProductSpace) -> tuple[dict[str, Any], Arrays]:
    """A space as a description for JSON and named arrays."""
    factors, arrays = [], {"vertices": space.mesh.vertices, "cells": space.mesh.cells}
    for i, factor in enumerate(space.factors):
        element = factor.element
        facts = {key: getattr(element, key) for key in ("name", "degree", "mapping")}
        factors.append(facts | {"count": factor.count})
        arrays[f"factor.{i}.table"], arrays[f"factor.{i}.dofs"] = element.table, factor.dofs
        arrays[f"factor.{i}.entities"] = element.entities
    return {"factors": factors, "fields": space.fields}, arrays


def unpack_space(description: dict[str, Any], arrays: Arrays) -> ProductSpace:
    """The inverse of `pack_space`. Raises ValueError or LookupError if the parts do not fit."""
    cells, vertices = arrays["cells"], arrays["vertices"]
    expect(cells.min() >= 0 and cells.shape[1:] == (vertices.shape[1] + 1,), "cells")
    mesh, factors = Simplices(vertices, cells), []
    for i, facts in enumerate(description["factors"]):
        table, entities, dofs = (arrays[f"factor.{i}.{x}"] for x in ("table", "entities", "dofs"))
        components = 1 if facts["mapping"] == "identity" else mesh.dim
        shape = (len(entities), components, comb(mesh.dim + facts["degree"], mesh.dim))
        expect(facts["mapping"] in MAPPINGS and table.shape == shape, "element")
        expect(dofs.shape == (len(cells), len(table)), "dofs")
        expect(0 <= dofs.min() <= dofs.max() <= facts["count"], "dofs")
        element = Element(facts["name"], facts["degree"], facts["mapping"], table, entities)
        factors.append(Factor(element, dofs, facts["count"]))
    return ProductSpace(
        mesh, tuple(factors), {k: tuple(v) for k, v in description["fields"].items()}
    )


def expect(condition: object, what: str) -> None:
    """Raise ValueError unless a part of a file is as it must be."""
    if not condition:
        raise ValueError(f"invalid {what}")
