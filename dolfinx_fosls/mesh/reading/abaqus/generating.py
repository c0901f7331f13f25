"""*NGEN, *NFILL and *ELGEN, rewritten as the cards that list their nodes and elements."""

import io
import math
from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import Card, canonical, fields
from dolfinx_fosls.mesh.reading.abaqus.scopes import cartesian
from dolfinx_fosls.mesh.reading.abaqus.types import ElementType, element_table
from dolfinx_fosls.mesh.reading.raw import Floats, Ints

_MOST = 2**22  # Nodes or elements from one data line. More are taken for a slip.


def spelled_out(cards: list[Card]) -> list[Card]:
    """The cards of one scope, with none left that generate nodes or elements."""
    for card in cards:
        if card.keyword in ("NCOPY", "NMAP", "ELCOPY") or "SINGULAR" in card.options:
            raise MeshError(
                f"*{card.keyword}{', SINGULAR' * ('SINGULAR' in card.options)} is not supported; "
                "list all nodes and elements, as Abaqus/CAE does after importing the file"
            )
    places = [at for at, card in enumerate(cards) if card.keyword in ("NGEN", "NFILL", "ELGEN")]
    end, state = max(places, default=-1) + 1, _State()
    return [own for card in cards[:end] for own in state.rewritten(card)] + cards[end:]


class _State:
    """What the cards so far have defined."""

    def __init__(self) -> None:
        self._system = Card("SYSTEM", {}, b"")
        self._points: dict[int, Floats] = {}
        self._sets: dict[str, Ints] = {}  # of nodes, in the order in which *NFILL pairs them
        self._elements: list[tuple[str, Ints]] = []

    def rewritten(self, card: Card) -> Iterator[Card]:
        if card.keyword in ("NGEN", "NFILL"):
            lines = self._lines(card) if card.keyword == "NGEN" else self._fills(card)
            yield Card("SYSTEM", {}, b"")  # These coordinates are those of the part already.
            for labels, points, ends in lines:
                self._points.update(zip(labels.tolist(), points, strict=True))
                yield Card("NODE", {}, _text(np.column_stack([labels, points])))
                if name := card.options.get("NSET"):
                    self._add_to_set(name, np.append(labels, ends))
                    yield Card("NSET", {"NSET": name}, _text(np.append(labels, ends)))
            yield self._system
        elif card.keyword == "ELGEN":
            for line in scanning.integers(card.table(10), "*ELGEN"):
                kind, table = self._copies(int(line[0]), line[1:].reshape(3, 3))
                self._elements.append((kind, table[1:]))
                yield Card("ELEMENT", {"TYPE": kind}, _text(table[1:]))
                if name := card.options.get("ELSET"):
                    yield Card("ELSET", {"ELSET": name}, _text(table[:, 0]))
        else:
            self._note(card)
            yield card

    def _note(self, card: Card) -> None:
        if card.keyword == "SYSTEM":
            self._system = card
        elif card.keyword == "NODE":
            table = card.table(4)
            labels = scanning.integers(table[:, 0], "*NODE")
            points = cartesian(table[:, 1:], card, self._system)
            self._points.update(zip(labels.tolist(), points, strict=True))
            self._add_to_set(card.options.get("NSET", ""), labels)
        elif card.keyword == "ELEMENT":
            kind = canonical(card.option("TYPE"))
            self._elements.append((kind, element_table(card.body, ElementType.named(kind))))
        elif card.keyword == "NSET" and "ELSET" not in card.options:
            parts = [np.empty(0, np.int64)]
            if "GENERATE" in card.options:
                known = np.array(sorted(self._points))
                for first, last, step in scanning.integers(card.table(3), "*NSET"):
                    within = known[(first <= known) & (known <= max(first, last))]
                    parts.append(within[(within - first) % (step or 1) == 0])
            else:
                parts += [self._members(word) for word in fields(card.body)]
            self._add_to_set(card.option("NSET"), np.concatenate(parts), "UNSORTED" in card.options)

    def _add_to_set(self, name: str, labels: Ints, is_unsorted: bool = False) -> None:
        labels = np.append(self._sets.get(canonical(name), labels[:0]), labels)
        self._sets[canonical(name)] = labels if is_unsorted else np.unique(labels)

    def _members(self, word: str) -> Ints:
        if word.isdecimal():
            return np.array([int(word)])
        if canonical(word) not in self._sets:
            raise MeshError(f"set {word!r} is used but not defined")
        return self._sets[canonical(word)]

    def _at(self, labels: Ints) -> Floats:
        try:
            return np.array(list(map(self._points.__getitem__, labels.tolist())))
        except KeyError as error:
            raise MeshError(f"node {error} is used but not defined") from None

    def _lines(self, card: Card) -> Iterator[tuple[Ints, Floats, Ints]]:
        """For each data line of *NGEN: the new labels, their points, and the labels of the ends."""
        for line in card.table(10):
            first, last, step, extra = scanning.integers(line[:4], "*NGEN").tolist()
            step = int(math.copysign(step or 1, last - first))
            if (last - first) % step:
                raise MeshError(f"*NGEN cannot go from {first} to {last} in steps of {step}")
            count, ends = _checked((last - first) // step, card.keyword), np.array([first, last])
            (start, stop), t = self._at(ends), np.arange(1, count)[:, None] / max(count, 1)
            third = self._at(np.array([extra])) if extra else line[None, 4:7]
            third = (third if extra else cartesian(third, card, self._system))[0]
            if (kind := card.choice("LINE", "L C P")) == "C":
                points = third + _arc(start - third, stop - third, line[7:], t)
            else:
                bulge = third - (start + stop) / 2 if kind == "P" else 0
                points = start + t * (stop - start) + 4 * t * (1 - t) * bulge
            yield first + step * np.arange(1, count), points, ends

    def _fills(self, card: Card) -> Iterator[tuple[Ints, Floats, Ints]]:
        """The same for *NFILL, which joins the nodes of two sets in pairs."""
        for words in filter(None, map(fields, card.body.splitlines())):
            first, second = map(self._members, words[:2])
            first, second = first[: len(second)], second[: len(first)]
            count, step = int(words[2]), int(words[3]) if len(words) > 3 else 1
            _checked(count * len(first), card.keyword)
            powers = np.arange(count) // (1 + ("TWOSTEP" in card.options))
            places = np.cumsum(float(card.options.get("BIAS", 1)) ** -powers.astype(float))
            t = (places[:-1] / places[-1])[:, None, None]
            points = (1 - t) * self._at(first) + t * self._at(second)
            labels = first + step * np.arange(1, count)[:, None]
            yield labels.ravel(), points.reshape(-1, 3), np.append(first, second)

    def _copies(self, master: int, directions: Ints) -> tuple[str, Ints]:
        """The type and the table of an element and its copies, in a row, in rows and in layers."""
        found = ((kind, table[table[:, 0] == master]) for kind, table in self._elements)
        kind, table = next((entry for entry in found if len(entry[1])), ("", directions))
        if not kind:
            raise MeshError(f"element {master} is used but not defined")
        for count, node_step, element_step in directions.tolist():
            _checked(len(table) * count, "ELGEN")
            steps = np.array([element_step or 1] + [node_step or 1] * (table.shape[1] - 1))
            shifted = table + np.arange(count or 1)[:, None, None] * steps * (table != 0)
            table = shifted.reshape(-1, table.shape[1])
        return kind, table


def _arc(start: Floats, stop: Floats, normal: Floats, t: Floats) -> Floats:
    """From one vector to another about the origin: the short way, or as a normal says."""
    normal = normal if normal.any() else np.cross(start, stop)
    radii = np.linalg.norm([start, stop], axis=1)
    if not np.cross(normal, start).any():
        raise MeshError("an arc of *NGEN is a half circle without a normal, or has no radius")
    along = start / radii[0]
    across = np.cross(normal, along) / np.linalg.norm(np.cross(normal, along))
    angle = np.arctan2(stop @ across, stop @ along) % (2 * np.pi) or 2 * np.pi
    return (radii[0] + t * np.diff(radii)) * (
        np.cos(t * angle) * along + np.sin(t * angle) * across
    )


def _checked(count: int, keyword: str) -> int:
    if not 0 <= count <= _MOST:
        raise MeshError(
            f"it is damaged or too large: a line of *{keyword} announces {count} entries"
        )
    return count


def _text(table: Ints | Floats) -> bytes:
    text = io.BytesIO()
    np.savetxt(text, table, "%.17g", ",")
    return text.getvalue()
