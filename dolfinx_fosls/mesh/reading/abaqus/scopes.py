"""Parts, instances and the assembly: whose cards are whose, and where their nodes go."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.abaqus.cards import Card, canonical
from dolfinx_fosls.mesh.reading.raw import Floats, Ints

# Each instance has labels of its own. A key adds this times the instance's number to a label.
LABELS = 2**40


@dataclass(eq=False)
class Scope:
    """An instance with its part's cards, or what stands outside all of them.

    Attributes:
        name: The instance's name, or nothing.
        part: Its part's name.
        offset: What its keys add to its labels.
        cards: In the order of the file.
        placing: The *INSTANCE card.
    """

    name: str = ""
    part: str = ""
    offset: int = 0
    cards: list[Card] = field(default_factory=list)
    placing: Card | None = None

    def keys(self, labels: Ints) -> Ints:
        """The keys of its labels, among which some may be keys already."""
        return np.where((labels > 0) & (labels < LABELS), labels + self.offset, labels)

    def placed(self, points: Floats) -> Floats:
        """An instance is first translated, and then turned about the line through two points."""
        if self.placing is None:
            return points
        lines = self.placing.table(7)
        for line in lines:
            if not line[6]:
                points = points + (0 if line[3:].any() else line[:3])
                continue
            axis = _unit(line[3:6] - line[:3], "*INSTANCE")
            turn = Rotation.from_rotvec(line[6] * axis, degrees=True).as_matrix()
            # Right angles stay exact, so that the nodes of touching instances coincide.
            turn = np.where(np.abs(turn - np.rint(turn)) < 1e-15, np.rint(turn), turn)
            points = line[:3] + (points - line[:3]) @ turn.T
        return points


class Scopes:
    """The scopes of a file.

    Attributes:
        instances: In the order of the file.
        outside: The assembly, or all of a file that has no parts.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.instances: list[Scope] = []
        self.outside = current = Scope()
        self._assembly = ""
        parts: dict[str, Scope] = {}
        for card in cards:
            if card.keyword == "PART":
                name = card.options.get("NAME", f"Part-{len(parts) + 1}")
                parts[canonical(name)] = current = Scope(name, canonical(name))
            elif card.keyword == "INSTANCE":
                current = Scope(card.option("NAME"), canonical(card.option("PART")), placing=card)
                self.instances.append(current)
            elif card.keyword in ("ENDPART", "ENDINSTANCE", "ASSEMBLY"):
                current = self.outside
                self._assembly = canonical(card.options.get("NAME", self._assembly))
            elif card.keyword:
                current.cards.append(card)
        for instance in self.instances:
            if instance.part not in parts:
                raise MeshError(f"instance {instance.name!r} is of a part that is not defined")
            instance.cards = parts[instance.part].cards + instance.cards
        self.instances = self.instances or list(parts.values())
        for number, instance in enumerate(self.instances, 1):
            instance.offset = number * LABELS
        self._by_name = {
            scope.part: scope for scope in self.instances[:1] if len(self.instances) == 1
        }
        self._by_name |= {canonical(scope.name): scope for scope in self.instances}

    @property
    def all(self) -> list[Scope]:
        """The instances, and last what is outside them."""
        return [*self.instances, self.outside]

    def named(self, name: str) -> Scope:
        """The instance with this name."""
        if canonical(name) not in self._by_name:
            raise MeshError(f"instance {name!r} is used but not defined")
        return self._by_name[canonical(name)]

    def split(self, name: str, scope: Scope) -> tuple[Scope, str]:
        """Whose "instance.name" is, and the name there. One without a prefix is in `scope`."""
        prefix, _, rest = canonical(name).removeprefix(f"{self._assembly}.").rpartition(".")
        if prefix in self._by_name:
            return self._by_name[prefix], rest
        return scope, f"{prefix}.{rest}" if prefix else rest

    def with_keys(self, body: bytes) -> bytes:
        """Data lines with a key in place of each "instance.label"."""

        def key(match: re.Match[bytes]) -> bytes:
            scope, label = self.split(scanning.decode(match[0]), self.outside)
            return b" %d" % (scope.offset + int(label)) if label.isdecimal() else match[0]

        if not self.instances or b"." not in body:
            return body
        return re.sub(rb'(?<![^,\n])(?:"[^"\n]*"|[^,\n"])+\.\d+(?=[ \t]*(?:[,\n]|\Z))', key, body)

    def describe(self, key: int) -> str:
        """A node or an element as the file would name it."""
        number, label = divmod(key, LABELS)
        is_placed = 0 < number <= len(self.instances)
        return f"{self.instances[number - 1].name}.{label}" if is_placed else str(key)


def cartesian(points: Floats, card: Card, system: Card | None) -> Floats:
    """Coordinates that `card` gives after a *SYSTEM card, in those of their part."""
    first, second, third = points.T
    if (kind := card.choice("SYSTEM", "RECTANGULAR RC CYLINDRICAL SPHERICAL")) == "SPHERICAL":
        first, third = first * np.cos(np.radians(third)), first * np.sin(np.radians(third))
    if kind in ("CYLINDRICAL", "SPHERICAL"):
        angle = np.radians(second)
        points = np.column_stack([first * np.cos(angle), first * np.sin(angle), third])
    if system is None or not len(lines := system.table(6)):
        return points
    origin, on_x = lines[0, :3], lines[0, 3:]
    if len(system.body.strip().splitlines()[0].strip(b" \t,").split(b",")) <= 3:
        return origin + points
    if len(lines) > 1:
        x = _unit(on_x - origin, "*SYSTEM")
        z = _unit(np.cross(x, lines[1, :3] - origin), "*SYSTEM")
    else:
        x, z = _unit((on_x - origin) * [1, 1, 0], "*SYSTEM"), np.array([0.0, 0.0, 1.0])
    return origin + points @ np.array([x, np.cross(z, x), z])


def _unit(vector: Floats, where: str) -> Floats:
    if not vector.any():
        raise MeshError(f"the points of a {where} card do not define an axis")
    return vector / np.linalg.norm(vector)
