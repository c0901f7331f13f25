"""Saving and loading losses; docs/formats/loss.md describes the file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import scipy.sparse as sp

from dolfinx_fosls import __version__
from dolfinx_fosls._files import PathLike, atomic_path
from dolfinx_fosls.errors import FileError, InputError
from dolfinx_fosls.nn.family import Family
from dolfinx_fosls.nn.loss import Functional, Loss
from dolfinx_fosls.nn.residual_map import ResidualMap
from dolfinx_fosls.nn.storage import _checksum, _expect, pack_space, unpack_space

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
    holders = (functional, functional.residuals, functional.residuals.matrix, functional.family)
    for holder, (prefix, names) in zip(holders, _ARRAYS.items(), strict=True):
        arrays |= {prefix + name: getattr(holder, name) for name in names}
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "written_by": f"dolfinx_fosls {__version__}",
        "structure": json.dumps(structure | {"parameters": functional.family.names}),
    }
    header["checksum"] = _checksum(header, arrays)
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(arrays, metadata=header))


def load_loss(path: PathLike) -> Loss:
    """Read what `LeastSquaresLoss.save` wrote. Needs neither DOLFINx nor MPI.

    Raises:
        FileError: If the file is missing, damaged, foreign or of a newer format.
    """
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            header = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, safetensors.SafetensorError, TypeError) as error:
        raise FileError(f"{path} is missing, truncated or no safetensors file ({error})") from error
    version = header.get("format_version", "")
    if header.get("format") != FORMAT or not version.isdecimal():
        raise FileError(f"{path} is not a loss of dolfinx_fosls; nn.load reads networks")
    if int(version) > FORMAT_VERSION:
        raise FileError(f"{path} has the newer format version {version}: upgrade the package")
    if header.get("checksum") != _checksum(header, arrays):
        raise FileError(f"{path} is damaged: its contents do not match its checksum")
    try:
        return Loss(_restore(json.loads(header["structure"]), arrays))
    except (LookupError, TypeError, ValueError) as error:
        raise FileError(f"{path} holds no valid loss: {error!r}") from error


def _restore(structure: dict[str, Any], arrays: dict[str, np.ndarray]) -> Functional:
    own, by_cell, entries, terms = (
        [arrays[prefix + name] for name in names] for prefix, names in _ARRAYS.items()
    )
    space, family = unpack_space(structure, arrays), Family(tuple(structure["parameters"]), *terms)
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
