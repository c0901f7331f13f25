"""A tensor file that all ranks write and read together, each its own rows.

Its checksums add up over the ranks, which the one digest of a model file would not.
"""

import json
import math
import os
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.checksums import row_sum, text_crc
from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import collective_errors, on_root
from dolfinx_fosls.common.tensor_file import Arrays, Contents, Format, opened, require_checksum
from dolfinx_fosls.errors import FileError
from dolfinx_fosls.mesh.exchange import even_share, offset


def write_rows(
    comm: MPI.Comm, path: PathLike, form: Format, arrays: Arrays, state: dict[str, Any]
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
    facts = json.dumps(state)
    header["__metadata__"] = form.header(
        state=facts, state_crc=text_crc(facts), checksums=json.dumps(checksums)
    )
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


def read_rows(comm: MPI.Comm, path: PathLike, form: Format) -> Contents:
    """The state, and this rank's even share of the rows of every array, in the newest version."""
    arrays, starts = {}, {}
    with collective_errors(comm), opened(path) as file:
        header = file.metadata() or {}
        form.check(path, header)
        crc = text_crc(header.get("state", ""))
        require_checksum(path, "its header", crc, header.get("state_crc"))
        expected = json.loads(header["checksums"])
        for name in expected:
            rows = file.get_slice(name)
            starts[name], stop = even_share(comm, rows.get_shape()[0])
            # An empty slice at the end is refused, so an idle rank cuts down the first row.
            arrays[name] = rows[starts[name] : stop] if starts[name] < stop else rows[0:1][:0]
    for name, rows in arrays.items():
        require_checksum(path, repr(name), _checksum(comm, rows, starts[name]), expected[name])
    with collective_errors(comm):
        contents = form.upgraded(path, header, arrays)
    return contents


def _checksum(comm: MPI.Comm, rows: np.ndarray, first_row: int) -> int:
    return int(comm.allreduce(row_sum(rows, first_row)) % 2**64)
