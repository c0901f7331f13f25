"""The checksums of stored files. Released files depend on every bit of them."""

import hashlib
import math
import zlib

import numpy as np


def digest(*arrays: np.ndarray | str) -> str:
    """A SHA-256 hash of the contents and shapes."""
    result = hashlib.sha256()
    for item in arrays:
        array = np.frombuffer(item.encode(), np.uint8) if isinstance(item, str) else item
        result.update(str(array.shape).encode())
        result.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return result.hexdigest()


def text_crc(text: str) -> str:
    """The CRC-32, in decimal."""
    return str(zlib.crc32(text.encode()))


def row_sum(rows: np.ndarray, first_row: int) -> int:
    """The sum of (2 i + 1) times the bits of entry i, for some rows of an array.

    Modulo 2^64, the parts add up to the same number however the array is divided.
    """
    words = np.ascontiguousarray(rows).ravel().view(f"u{rows.itemsize}").astype(np.uint64)
    first = first_row * math.prod(rows.shape[1:])
    return int(words @ (2 * np.arange(first, first + len(words), dtype=np.uint64) + 1))
