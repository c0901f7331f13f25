"""The entities, nodes and elements of MSH 4.0 and 4.1."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.gmsh.types import Elements, layout_of
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Floats, Ints
from dolfinx_fosls.mesh.reading.scanning import Cursor


@dataclass
class Version4:
    """A file's sections, and how their numbers are stored.

    Attributes:
        sections: Their contents by name.
        order: The byte order of a binary file.
        size_t: The NumPy type of counts.
        is_early: Whether the version is 4.0, in which an entity's tag precedes its dimension,
            labels are plain integers, and each node's label stands beside its coordinates.
    """

    sections: dict[str, bytes]
    order: str | None
    size_t: str
    is_early: bool

    def nodes(self) -> tuple[Ints, Floats]:
        """The labels and the coordinates."""
        cursor, num_blocks, total = self._open("Nodes")
        labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
        for _ in range(num_blocks):
            dim, _, parametric, count = self._block_header(cursor)
            width = 3 + (dim if parametric else 0)
            if self.is_early:
                own, x = cursor.labelled("i4", count, width)
            else:
                own, x = cursor.take(self.size_t, count), cursor.take("f8", count * width)
            labels.append(own)
            points.append(x.reshape(count, width)[:, :3])
        cursor.finish()
        if (held := sum(map(len, labels))) != total:
            raise scanning.wrong_count("$Nodes", total, held)
        return np.concatenate(labels), np.concatenate(points)

    def elements(self) -> Elements:
        """The elements, once for each of their groups."""
        groups, held = self._entity_groups(), 0
        cursor, num_blocks, total = self._open("Elements")
        for _ in range(num_blocks):
            dim, entity, kind, count = self._block_header(cursor)
            layout = layout_of(kind)
            table = cursor.take("i4" if self.is_early else self.size_t, count * (1 + layout.count))
            held += count
            for tag in groups.get((dim, entity)) or [NO_GROUP]:
                yield layout, table.reshape(count, 1 + layout.count)[:, 1:], tag or NO_GROUP
        cursor.finish()
        if held != total:
            raise scanning.wrong_count("$Elements", total, held)

    def _open(self, name: str) -> tuple[Cursor, int, int]:
        cursor = Cursor(self.sections[name], f"${name}", self.order)
        num_blocks, total = cursor.take(self.size_t, 2 if self.is_early else 4)[:2].tolist()
        return cursor, num_blocks, total

    def _block_header(self, cursor: Cursor) -> tuple[int, int, int, int]:
        dim, entity, kind = cursor.take("i4", 3).tolist()
        if self.is_early:
            dim, entity = entity, dim
        return dim, entity, kind, cursor.integer(self.size_t)

    def _entity_groups(self) -> dict[tuple[int, int], list[int]]:
        """The physical groups of each geometric entity, by (dimension, tag)."""
        groups, size_t = {}, self.size_t
        for name in ("Entities", "PartitionedEntities"):
            if name not in self.sections:
                continue
            cursor = Cursor(self.sections[name], f"${name}", self.order)
            partitioned = name == "PartitionedEntities"
            if partitioned:
                cursor.take(size_t, 1)
                cursor.take("i4", 2 * cursor.integer(size_t))  # ghost entities
            for dim, count in enumerate(cursor.take(size_t, 4).tolist()):
                for _ in range(count):
                    tag, parent_dim = cursor.integer("i4"), dim
                    if partitioned:
                        parent_dim = cursor.take("i4", 2)[0]
                        cursor.take("i4", cursor.integer(size_t))
                    cursor.take("f8", 6 if dim or self.is_early else 3)  # bounding box
                    physical = np.abs(cursor.take("i4", cursor.integer(size_t))).tolist()
                    # The cuts between partitions inherit groups that are meant for their parent.
                    groups[dim, tag] = physical if parent_dim == dim else []
                    if dim:
                        cursor.take("i4", cursor.integer(size_t))  # bounding entities
        return groups
