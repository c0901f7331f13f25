"""Saving and loading losses; docs/formats/loss.md describes the file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls import __version__
from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.errors import FileError, InputError
from dolfinx_fosls.nn.io.model_files import (
    _expect,
    pack_space,
    read_arrays,
    unpack_space,
    write_arrays,
)
from dolfinx_fosls.nn.losses.loss import Functional, Loss
from dolfinx_fosls.nn.losses.parameters import ParameterTerms
from dolfinx_fosls.nn.losses.residual_map import ResidualMap

FORMAT = "dolfinx_fosls.loss"
FORMAT_VERSION = 1

# Array names by the prefix that they have in the file.
_ARRAYS = {
    "": ("fixed", "fixed_values", "pinned", "cell_order"),
    "residuals.": ("cells", "remainder"),
    "matrix.": ("data", "indices", "indptr"),
    "family.": ("ranges", "owners", "powers", "products"),
}


def save_loss(functional: Functional, path: PathLike) -> None:
    """Write a functional atomically."""
    if Path(path).suffix.lower() != ".safetensors":
        raise InputError(f"a loss is saved as .safetensors, not as {Path(path).name}")
    structure, arrays = pack_space(functional.space)
    holders = (functional, functional.residuals, functional.residuals.matrix, functional.terms)
    for holder, (prefix, names) in zip(holders, _ARRAYS.items(), strict=True):
        arrays |= {prefix + name: getattr(holder, name) for name in names}
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "written_by": f"dolfinx_fosls {__version__}",
        "structure": json.dumps(structure | {"parameters": functional.terms.names}),
    }
    with atomic_path(path) as temporary:
        write_arrays(temporary, header, arrays)


def load_loss(path: PathLike) -> Loss:
    """Read what `LeastSquaresLoss.save` wrote. Needs neither DOLFINx nor MPI.

    Raises:
        FileError: If the file is missing, damaged, foreign or of a newer format.
    """
    header, arrays = read_arrays(path, FORMAT, FORMAT_VERSION)
    try:
        return Loss(_restore(json.loads(header["structure"]), arrays))
    except (LookupError, TypeError, ValueError) as error:
        raise FileError(f"{path} holds no valid loss: {error!r}") from error


def _restore(structure: dict[str, Any], arrays: dict[str, np.ndarray]) -> Functional:
    own, by_cell, entries, terms = (
        [arrays[prefix + name] for name in names] for prefix, names in _ARRAYS.items()
    )
    space, family = (
        unpack_space(structure, arrays),
        ParameterTerms(tuple(structure["parameters"]), *terms),
    )
    (fixed, fixed_values, pinned, cell_order), (cells, remainder) = own, by_cell
    _expect(fixed.dtype == bool and fixed.shape == (sum(space.counts),), "fixed")
    free, num_terms = int((~fixed).sum()), len(family.powers)
    _expect(fixed_values.shape == (1 + num_terms, len(fixed) - free), "fixed_values")
    _expect(remainder.shape == cell_order.shape == (space.mesh.num_cells,), "remainder")
    _expect(family.ranges.shape == (len(family.names), 2), "ranges")
    indices = (pinned, cell_order, cells, family.owners, *family.products)
    ends = (free, len(remainder), len(remainder), len(family.names), num_terms, free + 1)
    _expect(all(((i >= 0) & (i < n)).all() for i, n in zip(indices, ends, strict=True)), "index")
    # SciPy's products trust the indices blindly.
    matrix = sp.csr_array(tuple(entries), shape=(len(cells), free + family.products.shape[1] + 1))
    matrix.check_format(full_check=True)
    residuals = ResidualMap(matrix, cells, remainder)
    return Functional(space, fixed, fixed_values, pinned, cell_order, residuals, family)
