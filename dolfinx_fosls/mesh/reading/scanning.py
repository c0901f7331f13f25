"""Text and numbers from a file's bytes. No count in a header is trusted to size an array."""

import codecs
import gzip
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_fosls.errors import FileError, MeshError
from dolfinx_fosls.mesh.reading.raw import Ints


def load(path: Path) -> bytes:
    """A file's bytes, unzipped, without byte-order mark, and with UTF-16 turned into UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"cannot read mesh file {path}: {error.strerror}") from error
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def unix_lines(text: bytes) -> bytes:
    """`text` with line feeds as its only line ends."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decode(name: bytes) -> str:
    """A name in UTF-8 or, where it is not valid as that, in Latin-1."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def numbers(text: bytes, dtype: DTypeLike, where: str) -> NDArray[Any]:
    """All the blank-separated numbers in `text`."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    if dtype is np.float64:
        text = text.translate(bytes.maketrans(b"Dd", b"ee"))  # Fortran's exponents
    try:
        with warnings.catch_warnings():
            # Before 2.3, NumPy only warns when it stops at a word.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        pattern = rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?" if dtype is np.float64 else rb"-?\d+"
        words = (match[0] for match in re.finditer(rb"\S+", text))
        word = next((word for word in words if not re.fullmatch(pattern, word)), b"")
        raise MeshError(f"{where} has {decode(word[:30])!r} in place of a number") from None


def integers(values: NDArray[Any], where: str) -> Ints:
    """`values` as integers, which they must be."""
    if values.dtype.kind == "f":
        whole = (np.abs(values) < 2**62) & (values == np.rint(values))
        if not whole.all():
            raise MeshError(f"it is damaged: {where} has {values[~whole][0]} for a whole number")
    return values.astype(np.int64)


def line_bounds(text: bytes) -> tuple[Ints, Ints]:
    """For each line that is not blank: the index of its first word in `text`, and its words."""
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    blank = characters <= ord(" ")
    word_starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    words_before = np.searchsorted(word_starts, np.flatnonzero(characters == ord("\n")))
    lengths = np.diff(words_before)
    return words_before[:-1][lengths > 0], lengths[lengths > 0]


def repeats(values: NDArray[Any], head: int, length: int) -> NDArray[Any]:
    """As rows, the leading records of `length` values that start with the same `head` values."""
    rows = values[: len(values) // length * length].reshape(-1, length)
    count = 1
    while count < len(rows):  # Doubling keeps the cost proportional to the run.
        differs = (rows[count : 2 * count, :head] != rows[0, :head]).any(axis=1)
        if differs.any():
            return rows[: count + differs.argmax()]
        count *= 2
    return rows


def wrong_count(where: str, claimed: object, held: object) -> MeshError:
    """The refusal of a section whose length is not what its header says."""
    return MeshError(
        f"it is truncated or damaged: {where} announces {claimed} entries but holds {held}"
    )


def check_ending(text: bytes, keyword: str) -> str:
    """For a file without its closing keyword: refuse if cut within a line, else give a warning."""
    if not text.rstrip(b" \t").endswith(b"\n"):
        raise MeshError(f"it is truncated: it stops within a line, before '{keyword}'")
    return f"it lacks the closing '{keyword}', so it may be truncated"


class Cursor:
    """Hands out a section's numbers in order, whether it is text or binary."""

    def __init__(self, body: bytes, where: str, byte_order: str | None = None) -> None:
        self.where = where
        self._byte_order = byte_order
        self._position = 0
        self._data = (
            np.frombuffer(body, np.uint8) if byte_order else numbers(body, np.float64, where)
        )

    def take(self, code: str, count: int) -> NDArray[Any]:
        """The next `count` numbers, of NumPy type `code` (such as "i4") if the file is binary."""
        width = np.dtype(code).itemsize if self._byte_order else 1
        left = (len(self._data) - self._position) // width
        if not 0 <= count <= left:
            raise wrong_count(self.where, count, left)
        values = self._data[self._position : self._position + count * width]
        self._position += count * width
        if self._byte_order:
            values = values.view(self._byte_order + code)
        return values.astype(np.float64) if code[0] == "f" else integers(values, self.where)

    def integer(self, code: str) -> int:
        """The next number, an integer."""
        return int(self.take(code, 1)[0])

    def finish(self) -> None:
        """Refuse a section with numbers left over, which would be lost."""
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self._byte_order else rest.size:
            raise MeshError(f"it is damaged: {self.where} holds more than it announces")
