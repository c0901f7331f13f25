"""WHERE on the command line: groups of a mesh by name or tag, conditions, and points."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dolfinx_fosls.cli.encoding import readable
from dolfinx_fosls.cli.formulas import Formula, Variables
from dolfinx_fosls.errors import InputError


class Places:
    """Reads selections. A name of the mesh wins over any other reading of the same text.

    Args:
        names: Those of the groups that may be meant.
        variables: The coordinates that a condition may use.
    """

    def __init__(self, names: Iterable[str], variables: Variables) -> None:
        self._variables = variables
        names = list(names)
        self._names = {_composed(name).strip(): name for name in names}
        self._names |= {_composed(name): name for name in names}
        self._names |= {name: name for name in names}

    def read(self, text: str) -> Any:
        """A name, a tag, a tuple of those, a marker, or a list of points."""
        if (groups := self.groups(text)) is not None:
            return groups
        text = readable(text).strip()
        if re.search("[<>]", text):
            return Formula(text, self._variables, condition=True)
        if re.fullmatch(r"\(.*,.*\)", text, re.DOTALL):
            return points(text)
        # The domain refuses unknown names, and lists the known ones.
        return _single([self._label(part, part.strip()) for part in text.split(",")])

    def groups(self, text: str) -> Any:
        """The known names and the tags that `text` lists; None if it holds anything else."""
        parts = readable(text).split(",")
        # Names may hold commas. `tails[i]` reads parts[i:], with the longest first name.
        tails: dict[int, list[Any]] = {len(parts): []}
        for start in reversed(range(len(parts))):
            for stop in list(tails):
                if (label := self._label(",".join(parts[start:stop]))) is not None:
                    tails[start] = [label, *tails[stop]]
                    break
        return _single(tails[0]) if 0 in tails else None

    def split(self, text: str) -> tuple[Any, str]:
        """The selection and the formula of [WHERE=]FORMULA."""
        for sign in reversed([match.start() for match in re.finditer("=", text)]):
            if (groups := self.groups(text[:sign])) is not None:
                return groups, text[sign + 1 :]
        match = re.fullmatch(r"(.*[^<>=!])=(?!=)(.*)", text, re.DOTALL)
        return (self.read(match[1]), match[2]) if match else (None, text)

    def _label(self, text: str, unknown: str | None = None) -> str | int | None:
        for spelling in (text, _composed(text), _composed(text).strip()):
            if spelling in self._names:
                return self._names[spelling]
        return int(text) if re.fullmatch(r"\s*-?\d{1,20}\s*", text) else unknown


def points(text: str) -> list[tuple[float, ...]]:
    """The points of "0.6, 0.2" or of "(0, 0), (1, 0)"."""
    values = Formula(text, {}).as_data()
    if not isinstance(values, list):
        raise InputError(f"{text!r} is no point, such as (0.6, 0.2)")
    return [tuple(row) for row in (values if isinstance(values[0], list) else [values])]


def _composed(name: str) -> str:
    """A name's accents may be composed in the file and decomposed in the shell."""
    return unicodedata.normalize("NFC", name)


def _single(labels: list[Any]) -> Any:
    return labels[0] if len(labels) == 1 else tuple(labels)
