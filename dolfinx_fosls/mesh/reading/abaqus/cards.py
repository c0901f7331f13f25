"""The syntax of an input file: keyword lines with their options, and data lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_fosls.errors import FileError, MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import Floats

# The keywords that shape the mesh, with the letters that tell each from all others of Abaqus.
_KEYWORDS = {
    **{"NODE": 3, "ELEMENT": 4, "NSET": 2, "ELSET": 3, "SURFACE": 3, "SYSTEM": 3},
    **{"PART": 4, "INSTANCE": 3, "ASSEMBLY": 3, "ENDPART": 4, "ENDINSTANCE": 4},
    **{"NGEN": 2, "NFILL": 2, "NCOPY": 2, "NMAP": 2, "ELGEN": 3, "ELCOPY": 3},
}
_PLURALS = {"NODES": "NODE", "ELEMENTS": "ELEMENT"}  # which CalculiX takes
_OPTIONS = {
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL INPUT UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL INPUT",
    "SURFACE": "NAME TYPE COMBINE CROP",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "ASSEMBLY": "NAME",
    "NGEN": "LINE NSET SYSTEM",
    "NFILL": "BIAS NSET SINGULAR TWOSTEP",
    "ELGEN": "ELSET ALLNODES",
}
_COMMENTS = rb"\n[ \t]*\*\*[^\n]*"
_INCLUDE = (
    rb"(?i)\n[ \t]*\*[ \t]*incl\w*\s*,\s*in?p?u?t?\s*=(?P<name>[ \t]*\"[^\"\n]*\"|[^,\n]*)[^\n]*"
)
# A keyword line that ends in a comma goes on if the next line starts with an option.
_KEYWORD_LINE = re.compile(
    rb"(?i)\n[ \t]*\*((?:,[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:generate|internal|unsorted)\s*[,\n]))"
    rb"|[^\n])*)"
)


@dataclass
class Card:
    """A keyword line, with everything spelled out, and the data lines after it."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def option(self, name: str) -> str:
        """The value of an option that is required."""
        if not self.options.get(name):
            raise MeshError(f"a *{self.keyword} line lacks {name}=")
        return self.options[name]

    def choice(self, name: str, values: str) -> str:
        """Which of some values an option has. The first is the default."""
        return _spelled_out(canonical(self.options.get(name, "")), values.split())

    def table(self, width: int) -> Floats:
        """The first numbers of each data line, with 0 for those that are left out."""
        text = scanning.with_exponent_letters(blank_separated(self.body))
        values = scanning.numbers(text, np.float64, f"*{self.keyword}")
        starts, lengths = scanning.line_bounds(text)
        table = np.zeros((len(starts), width))
        for column in range(width):
            table[lengths > column, column] = values[starts[lengths > column] + column]
        return table


def canonical(name: str) -> str:
    """What tells one name from another: neither case nor blanks nor quotes do."""
    return re.sub(r'[\s"]', "", name).upper()


def blank_separated(body: bytes) -> bytes:
    """Data lines with blanks in place of commas, and 0 in each empty field before a full one."""
    if re.search(rb",[ \t]*,", body):
        body = re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", body)
    return body.replace(b",", b" ")


def fields(body: bytes) -> list[str]:
    """The fields of data lines that hold names."""
    found = re.findall(r'(?:"[^"\n]*"|[^,\n])+', scanning.decode(body))
    return [field.strip() for field in found if field.strip()]


def read_cards(data: bytes, folder: Path, missing: list[FileError]) -> Iterator[Card]:
    """All cards, with an empty keyword for those that say nothing about the mesh."""
    text = scanning.with_includes(data, folder, _COMMENTS, _INCLUDE, missing)
    _, *pieces = _KEYWORD_LINE.split(text)
    for line, body in zip(pieces[::2], pieces[1::2], strict=True):
        word, *words = fields(line) or [""]
        word = _PLURALS.get(canonical(word), canonical(word))
        starts = (k for k, least in _KEYWORDS.items() if k.startswith(word) and len(word) >= least)
        keyword = next(starts, "")
        options = {
            _spelled_out(canonical(key), _OPTIONS.get(keyword, "").split()): value.strip().strip(
                '"'
            )
            for key, _, value in (word.partition("=") for word in words)
        }
        if "INPUT" in options and keyword:
            named = f'*INCLUDE, INPUT="{options["INPUT"]}"'.encode()
            body = scanning.with_includes(named, folder, _COMMENTS, _INCLUDE, missing) + body
        yield Card(keyword, options, body)


def _spelled_out(word: str, known: Iterable[str]) -> str:
    return next((full for full in known if full.startswith(word)), word)
