"""A safetensors file that all ranks write and read together, each its own rows."""

import json
import math
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from safetensors import SafetensorError, safe_open

from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import collective_errors, on_root
from dolfinx_fosls.errors import FileError
from dolfinx_fosls.mesh.exchange import even_share, offset


def write_rows(
    comm: MPI.Comm, path: PathLike, arrays: dict[str, np.ndarray], metadata: dict[str, str]
) -> None:
    """Write each array as the ranks' rows in rank order, atomically."""
    header: dict[str, Any] = {}
    positions, checksums, end = {}, {}, 0
    # Widest first, which keeps every array aligned.
    for name, rows in sorted(arrays.items(), key=lambda item: -item[1].itemsize):
        start, total = offset(comm, len(rows)), comm.allreduce(len(rows))
        width = rows.itemsize * math.prod(rows.shape[1:])
        header[name] = {
            "dtype": f"{rows.dtype.kind.upper()}{8 * rows.itemsize}",
            "shape": [total, *rows.shape[1:]],
            "data_offsets": [end, end + total * width],
        }
        positions[name], end = end + start * width, end + total * width
        checksums[name] = _checksum(comm, rows, start)
    header["__metadata__"] = metadata | {"checksums": json.dumps(checksums)}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    preamble = comm.bcast(struct.pack("<Q", len(text)) + text)

    with ExitStack() as stack:

        def begin() -> Path:
            temporary = stack.enter_context(atomic_path(path))
            _write_at(temporary, path, "wb", [(0, np.frombuffer(preamble, np.uint8))])
            return temporary.absolute()

        temporary = comm.bcast(on_root(comm, begin))
        with collective_errors(comm):
            pieces = [(len(preamble) + positions[name], arrays[name]) for name in positions]
            _write_at(temporary, path, "r+b", pieces)
        on_root(comm, stack.close)


def _write_at(
    temporary: Path, target: PathLike, mode: str, pieces: list[tuple[int, np.ndarray]]
) -> None:
    try:
        with temporary.open(mode) as file:
            for position, rows in pieces:
                file.seek(position)
                file.write(np.ascontiguousarray(rows, rows.dtype.newbyteorder("<")).ravel().data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise FileError(f"cannot write {target}: {error.strerror or error}") from error


def read_metadata(comm: MPI.Comm, path: PathLike) -> dict[str, str]:
    """The header's text entries."""
    with collective_errors(comm), _opened(path) as file:
        metadata = file.metadata() or {}
    return metadata


def read_rows(comm: MPI.Comm, path: PathLike) -> dict[str, np.ndarray]:
    """This rank's even share of the rows of every array."""
    arrays, starts = {}, {}
    with collective_errors(comm), _opened(path) as file:
        expected = json.loads(file.metadata()["checksums"])
        for name in expected:
            rows = file.get_slice(name)
            starts[name], stop = even_share(comm, rows.get_shape()[0])
            # An empty slice at the end is refused, so an idle rank cuts down the first row.
            arrays[name] = rows[starts[name] : stop] if starts[name] < stop else rows[0:1][:0]
    for name, rows in arrays.items():
        if _checksum(comm, rows, starts[name]) != expected[name]:
            raise FileError(f"{path} is damaged: the checksum of {name!r} does not match")
    return arrays


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    if not Path(path).is_file():
        raise FileError(f"cannot read {path}: there is no such file")
    try:
        with safe_open(path, framework="numpy") as file:
            yield file
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path} is damaged or no checkpoint: {error}") from error


def _checksum(comm: MPI.Comm, rows: np.ndarray, first_row: int) -> int:
    """The sum of (2 i + 1) times the bits of entry i, modulo 2^64."""
    words = np.ascontiguousarray(rows).ravel().view(f"u{rows.itemsize}").astype(np.uint64)
    first = first_row * math.prod(rows.shape[1:])
    weights = 2 * np.arange(first, first + len(words), dtype=np.uint64) + 1
    return int(comm.allreduce(int(words @ weights)) % 2**64)
