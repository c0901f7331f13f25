"""Text and numbers from a file's bytes. No count in a header is trusted to size an array."""

import codecs
import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dolfinx_fosls.errors import FileError, MeshError
from dolfinx_fosls.mesh.reading.raw import Ints

BEST_COMPRESSION = 2000  # Deflate reaches about 1000.
_EXPAT_NO_MEMORY = 1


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


def find_included(name: str, *folders: Path) -> Path:
    """The file that another one names, perhaps as Windows spells paths."""
    written = PureWindowsPath(name.strip())
    for folder in folders:
        if (path := folder / written.as_posix()).is_file():
            return path
    for folder in folders:
        for near in filter(Path.is_dir, [(folder / written.as_posix()).parent, folder]):
            for path in sorted(near.iterdir()):
                if path.name.lower() == written.name.lower() and path.is_file():
                    return path
    raise FileError(f"the mesh file refers to {folders[0] / written.as_posix()}, which is missing")


def with_includes(
    data: bytes, folder: Path, comments: bytes, include: bytes, missing: list[FileError]
) -> bytes:
    """A deck without comments, and with the named file in place of each match of `include`."""

    def expanded(text: bytes, chain: list[Path]) -> bytes:
        def included(match: re.Match[bytes]) -> bytes:
            name = decode(re.sub(rb"\s*\n\s*", b"", match["name"])).strip().strip("\"'")
            try:
                path = find_included(name, folder, *(outer.parent for outer in chain[-1:]))
            except FileError as error:
                missing.append(error)
                return b""
            if path.resolve() in chain:
                raise MeshError(f"the files that it includes form a loop at {path.name}")
            return expanded(load(path), [*chain, path.resolve()])

        return re.sub(include, included, re.sub(comments, b"", b"\n" + unix_lines(text)))

    return expanded(data, [])


@contextmanager
def despite(missing: list[FileError], warnings: list[str]) -> Iterator[None]:
    """Blame missing included files if the block finds no sound mesh; otherwise warn of them."""
    try:
        yield
    except MeshError as error:
        if missing:
            raise missing[0] from error
        raise
    warnings += [f"{error}; any cells or groups in there were not read" for error in missing]


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of an XML document, whichever encoding it claims."""
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decode(data)))
    except ElementTree.ParseError as error:
        if error.code == _EXPAT_NO_MEMORY:
            raise MemoryError from error
        raise MeshError(f"it is truncated or not XML ({error})") from error


def hdf5_array(dataset: Any, file_size: int) -> NDArray[Any]:
    """The values of an HDF5 dataset, unless its file is too small to hold them."""
    if dataset.nbytes > BEST_COMPRESSION * file_size:
        raise wrong_count(dataset.name, dataset.size, "far fewer")
    return np.asarray(dataset[()])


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


def with_exponent_letters(text: bytes) -> bytes:
    """Numbers with "1.5E-3" in place of Fortran's "1.5-3"."""
    return re.sub(rb"([+-])(?<=[\d.][+-])", rb"E\1", text)


def integers(values: NDArray[Any], where: str) -> Ints:
    """`values` as integers, which they must be."""
    if values.dtype.kind == "f":
        whole = (np.abs(values) < 2**62) & (values == np.rint(values))
        if not whole.all():
            raise MeshError(f"it is damaged: {where} has {values[~whole][0]} for a whole number")
    return values.astype(np.int64)


def word_starts(text: bytes) -> Ints:
    """Where each blank-separated word of `text` starts."""
    blank = np.frombuffer(b" " + text, np.uint8) <= ord(" ")
    return np.flatnonzero(blank[:-1] & ~blank[1:])


def line_bounds(text: bytes) -> tuple[Ints, Ints]:
    """For each line that is not blank: the index of its first word in `text`, and its words."""
    line_ends = np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
    words_before = np.searchsorted(word_starts(text), line_ends)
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


def record_starts(lengths: Ints, where: str) -> Ints:
    """Where the records of a list start, if one that starts at `i` takes `lengths[i]` values."""
    size = len(lengths)
    if not size or (lengths[0] > 0 and (lengths[:: lengths[0]] == lengths[0]).all()):
        starts = np.arange(0, size, lengths[0] if size else 1)
    else:  # The path from the first value, in a graph that links each to the one after its record.
        following = np.arange(size) + lengths.clip(0, size)
        following[following >= size] = 0
        links = csr_array((np.ones(size), following, np.arange(size + 1)), shape=(size, size))
        starts = breadth_first_order(links, 0, return_predecessors=False).astype(np.int64)
    if size and starts[-1] + lengths[starts[-1]] != size:
        raise MeshError(f"it is truncated or damaged: an entry of {where} is malformed")
    return starts


class Cursor:
    """Hands out a section's numbers in order, whether it is text or binary."""

    def __init__(self, body: bytes, where: str, byte_order: str | None = None) -> None:
        self.where = where
        self._byte_order = byte_order
        self._position = 0
        self._data = (
            np.frombuffer(body, np.uint8) if byte_order else numbers(body, np.float64, where)
        )

    @property
    def left(self) -> int:
        """How many numbers of a text, or bytes of a binary section, have not been taken."""
        return len(self._data) - self._position

    def take(self, code: str, count: int) -> NDArray[Any]:
        """The next `count` numbers, of NumPy type `code` (such as "i4") if the file is binary."""
        values = self._next(count, np.dtype(code).itemsize if self._byte_order else 1)
        if self._byte_order:
            values = values.view(self._byte_order + code)
        return values.astype(np.float64) if code[0] == "f" else integers(values, self.where)

    def integer(self, code: str) -> int:
        """The next number, an integer."""
        return int(self.take(code, 1)[0])

    def labelled(self, code: str, count: int, width: int) -> tuple[Ints, NDArray[np.float64]]:
        """The next `count` records of an integer of type `code` and `width` doubles."""
        if not self._byte_order:
            table = self.take("f8", count * (1 + width)).reshape(count, 1 + width)
            return integers(table[:, 0], self.where), table[:, 1:]
        record = np.dtype(
            [("label", self._byte_order + code), ("x", self._byte_order + "f8", width)]
        )
        table = self.records(record, count)
        return table["label"].astype(np.int64), table["x"].astype(np.float64)

    def records(self, record: np.dtype, count: int) -> NDArray[Any]:
        """The next `count` records of a binary section."""
        return self._next(count, record.itemsize).view(record)

    def _next(self, count: int, width: int) -> NDArray[Any]:
        left = self.left // width
        if not 0 <= count <= left:
            raise wrong_count(self.where, count, left)
        self._position += count * width
        return self._data[self._position - count * width : self._position]

    def finish(self) -> None:
        """Refuse a section with numbers left over, which would be lost."""
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self._byte_order else rest.size:
            raise MeshError(f"it is damaged: {self.where} holds more than it announces")
