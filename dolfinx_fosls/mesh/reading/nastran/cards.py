"""Cards in small, large and free fields, as arrays."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.mesh.exchange import ranges
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import Floats, Ints

type _Words = NDArray[np.bytes_]

_LONGEST_WORD = 32


class Cards:
    """Bulk data without comments. A card's fields count from 0 after its name."""

    def __init__(self, text: bytes) -> None:
        lines = np.array(
            re.findall(rb"(?m)^(?=[ \t]*\S)(?:[^\n,]{,72}(?=[^\n,]*$)|.+)", text), object
        )
        is_free = np.array([b"," in line for line in lines], bool)
        heads = np.zeros(len(lines), f"S{_LONGEST_WORD}")
        counts, parts = np.zeros(len(lines), np.int64), []
        for rows, split in [(is_free, _free), (~is_free, _fixed)]:
            heads[rows], counts[rows], words = split(lines[rows].tolist())
            parts.append((rows, words))
        starts = np.cumsum(counts) - counts
        self._fields = np.zeros(counts.sum() + 1, np.result_type(*(words for _, words in parts)))
        for rows, words in parts:
            self._fields[ranges(starts[rows], counts[rows])] = words
        # A line goes on with the card before it unless it starts with a name.
        is_first = np.strings.isalpha(heads.astype("S1"))
        self._names = np.strings.rstrip(heads[is_first], b"* ")
        self._starts = starts[is_first]
        self._lengths = np.diff(self._starts, append=counts.sum())
        self.names = {scanning.decode(name) for name in np.unique(self._names).tolist()}

    def integers(self, name: str, fields: Any) -> Ints:
        """Some fields of all cards with this name, with 0 where they are blank."""
        return scanning.integers(self.reals(name, fields), name)

    def reals(self, name: str, fields: Any, blank: bytes = b"0") -> Floats:
        """The same for real numbers, whose exponent needs no letter."""
        rows, fields = self._names == name.encode(), np.asarray(fields)
        places = np.where(fields < self._lengths[rows, None], self._starts[rows, None] + fields, -1)
        if not places.size:
            return np.empty(places.shape)
        words = np.strings.replace(self._fields[places.ravel()], b" ", b"")
        text = b" ".join(np.where(words == b"", blank, words).tolist())
        text = scanning.with_exponent_letters(text)
        return scanning.numbers(text, np.float64, name).reshape(places.shape)


def _is_large(heads: _Words) -> NDArray[np.bool_]:
    return np.strings.startswith(heads, b"*") | np.strings.endswith(heads, b"*")


def _fixed(lines: list[bytes]) -> tuple[_Words, Ints, _Words]:
    """Each line's first field, the number of its others, and all those."""
    characters = np.array(lines, "S72").view(np.uint8).reshape(-1, 72)
    heads = np.strings.strip(characters[:, :8].copy().view("S8")[:, 0])
    is_large, data = _is_large(heads), characters[:, 8:].copy()
    words = data.view("S8").astype("S16")
    words[is_large, :4] = data[is_large].view("S16")
    counts = np.where(is_large, 4, 8)
    return heads, counts, words[np.arange(8) < counts[:, None]]


def _free(lines: list[bytes]) -> tuple[_Words, Ints, _Words]:
    """The same for fields between commas, where a short line is filled up with blanks."""
    given = np.array([line.count(b",") for line in lines], np.int64)
    words = np.array(re.sub(rb"[ \t]+", b"", b",".join(lines)).split(b","), f"S{_LONGEST_WORD}")
    first = np.cumsum(given + 1) - given - 1
    heads = words[first]
    usual = np.where(_is_large(heads), 4, 8)
    # The last field may mark a continuation. A line with more fields than usual holds them all.
    last = words[first + given]
    is_mark = np.isin(last.astype("S1"), [b"+", b"*"]) & (np.strings.find(last, b".") < 0)
    given -= is_mark | (given == usual + 1)
    counts = np.maximum(given, usual)
    fields = np.zeros(counts.sum(), f"S{np.strings.str_len(words).max(initial=1)}")
    fields[ranges(np.cumsum(counts) - counts, given)] = words[ranges(first + 1, given)]
    return heads, counts, fields
