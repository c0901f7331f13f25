"""The loss file; docs/formats/loss.md describes it."""

import json
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.common.tensor_file import Arrays, Contents, Format, encode
from dolfinx_fosls.nn.io.packing import WRITTEN_BY, expect, pack_space, unpack_space
from dolfinx_fosls.nn.losses.functional import Functional
from dolfinx_fosls.nn.losses.parameters import ParameterTerms
from dolfinx_fosls.nn.losses.residual_map import ResidualMap


def _add_ties(contents: Contents) -> None:
    contents.arrays["ties.data"] = np.zeros(0)
    contents.arrays["ties.row"] = contents.arrays["ties.col"] = np.zeros(0, dtype=np.int64)


LOSS = Format("loss", entries=("structure",), migrations=(_add_ties,))

# Array names by the prefix that they have in the file.
_ARRAYS = {
    "": ("fixed", "fixed_values", "pinned", "cell_order"),
    "residuals.": ("cells", "remainder"),
    "matrix.": ("data", "indices", "indptr"),
    "family.": ("ranges", "owners", "powers", "products"),
    "ties.": ("data", "row", "col"),
}


def encode_loss(functional: Functional) -> bytes:
    """The whole file."""
    structure, arrays = pack_space(functional.space)
    residuals = functional.residuals
    holders = (functional, residuals, residuals.matrix, functional.terms, functional.ties)
    for holder, (prefix, names) in zip(holders, _ARRAYS.items(), strict=True):
        arrays |= {prefix + name: getattr(holder, name) for name in names}
    text = json.dumps(structure | {"parameters": functional.terms.names})
    return encode(LOSS.header(written_by=WRITTEN_BY, structure=text), arrays)


def unpack_functional(structure: dict[str, Any], arrays: Arrays) -> Functional:
    """The functional of a file. Raises ValueError or LookupError if the parts do not fit."""
    own, by_cell, entries, by_term, (weights, *places) = (
        [arrays[prefix + name] for name in names] for prefix, names in _ARRAYS.items()
    )
    space, terms = (
        unpack_space(structure, arrays),
        ParameterTerms(tuple(structure["parameters"]), *by_term),
    )
    (fixed, fixed_values, pinned, cell_order), (cells, remainder) = own, by_cell
    expect(fixed.dtype == bool and fixed.shape == (sum(space.counts),), "fixed")
    free, num_terms = int((~fixed).sum()), len(terms.powers)
    expect(fixed_values.shape == (1 + num_terms, len(fixed) - free), "fixed_values")
    expect(remainder.shape == cell_order.shape == (space.mesh.num_cells,), "remainder")
    expect(terms.ranges.shape == (len(terms.names), 2), "ranges")
    indices = (pinned, cell_order, cells, terms.owners, *terms.products)
    ends = (free, len(remainder), len(remainder), len(terms.names), num_terms, free + 1)
    expect(all(((i >= 0) & (i < n)).all() for i, n in zip(indices, ends, strict=True)), "index")
    # SciPy's products trust the indices blindly.
    matrix = sp.csr_array(tuple(entries), shape=(len(cells), free + terms.products.shape[1] + 1))
    matrix.check_format(full_check=True)
    residuals = ResidualMap(matrix, cells, remainder)
    ties = sp.coo_array((weights, tuple(places)), shape=(len(fixed) - free, free))
    return Functional(space, fixed, fixed_values, ties, pinned, cell_order, residuals, terms)
