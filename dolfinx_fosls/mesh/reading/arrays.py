"""Formats without groups of their own (VTK, XDMF) keep tags in an array on the cells."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_fosls.errors import MeshError
from dolfinx_fosls.mesh.reading import scanning
from dolfinx_fosls.mesh.reading.raw import NO_GROUP, Ints, zero_is_no_group

# What Gmsh, meshio, MFEM, OpenGeoSys, TetGen and the FEniCS tutorials call that array.
_USUAL = [
    "gmsh:physical",
    "cellentityids",
    "medit:ref",
    "netgen:index",
    "cell_tags",
    "name_to_read",
    "materialids",
    "materialid",
    "material",
    "mat_id",
    "attribute",
    "region",
    "regions",
    "subdomains",
    "tags",
]
_NEVER = ("vtk", "gmsh:geometrical")
_MANY_CELLS = 100  # If so many all have different values, these are labels and no tags.


class TagChoice:
    """Chooses among arrays, by the names that the user gave or else by custom.

    Attributes:
        wanted: The user's names.
        warnings: About arrays that were left out.
    """

    def __init__(self, wanted: Iterable[str]) -> None:
        self.wanted = list(wanted)
        self.warnings: list[str] = []
        self._seen: set[str] = set()

    def candidates(self, arrays: Mapping[str, NDArray[Any]]) -> dict[str, Ints]:
        """The tags in those of one grid's scalar cell arrays that may be meant as such."""
        whole = {name: values for name, values in arrays.items() if _is_whole(values)}
        self._seen |= whole.keys()
        found = [name for name in self.wanted if name in whole]
        if not found:
            usual = [name for name in whole if name.lower() in _USUAL]
            others = [
                n for n, v in whole.items() if not n.startswith(_NEVER) and not _are_labels(v)
            ]
            typed = [name for name in others if whole[name].dtype.kind != "f"]
            # A constant among several arrays of floats is a result, such as an initial value.
            floats = [name for name in others if len(arrays) == 1 or np.ptp(whole[name]) != 0]
            found = usual or typed or floats
        return {name: _tags(name, whole[name]) for name in found}

    def choose(self, names: list[str], *, all_are_tags: bool = False) -> str | None:
        """The one of `names` to read, if any. With `all_are_tags`, the others are warned of."""
        if wanted := [name for name in self.wanted if name in names]:
            if len(wanted) > 1:
                raise MeshError(f"the arrays {wanted} tag the same kind of cell; name one of them")
            self._seen.add(wanted[0])
            return wanted[0]
        usual = [name for known in _USUAL for name in names if name.lower() == known]
        chosen = (usual or names)[0] if usual or len(names) == 1 else None
        if len(names) > 1 and (chosen is None or all_are_tags):
            self.warnings.append(
                f"{'no tags' if chosen is None else f'the tags of {chosen!r}'} were read, but any "
                f"of the arrays {sorted(names)} could hold them; name one with tag_array= "
                "(--tag-array)"
            )
        return chosen

    def check_found(self) -> None:
        """Refuse a name that no array had."""
        for name in self.wanted:
            if name not in self._seen:
                raise MeshError(
                    f"it has no integer cell array {name!r}; it has {sorted(self._seen)}"
                )


def _is_whole(values: NDArray[Any]) -> bool:
    """Whether the values are integers. NaN is what ParaView gives a cell that has none."""
    if values.dtype.kind != "f":
        return values.size > 0
    given = values[~np.isnan(values)]
    return given.size > 0 and bool(((np.abs(given) < 2**31) & (given == np.rint(given))).all())


def _are_labels(values: NDArray[Any]) -> bool:
    return len(values) > _MANY_CELLS and len(np.unique(values)) == len(values)


def _tags(name: str, values: NDArray[Any]) -> Ints:
    tags = scanning.integers(np.nan_to_num(values), name)
    # Legacy FEniCS marks what has no tag by the largest unsigned integer.
    is_unset = values >= 2**32 - 1 if values.dtype.kind == "u" else np.isnan(values)
    tags[is_unset] = NO_GROUP
    return zero_is_no_group(tags.clip(0)) if name in ("gmsh:physical", "CellEntityIds") else tags
