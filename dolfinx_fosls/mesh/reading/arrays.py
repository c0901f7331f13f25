"""Formats without groups of their own (VTK, XDMF) keep tags in an integer array on the cells."""

from collections.abc import Collection

from dolfinx_fosls.errors import MeshError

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


def choose_tag_array(names: Collection[str], wanted: str | None, warnings: list[str]) -> str | None:
    """Which of the integer cell arrays `names` holds the tags, if any."""
    if wanted is not None:
        if wanted not in names:
            raise MeshError(f"it has no integer cell array {wanted!r}; it has {sorted(names)}")
        return wanted
    candidates = [name for name in names if not name.startswith(_NEVER)]
    usual = [name for known in _USUAL for name in candidates if name.lower() == known]
    if usual or len(candidates) == 1:
        return (usual or candidates)[0]
    if candidates:
        warnings.append(
            f"no tags were read, since any of the arrays {sorted(candidates)} could hold them; "
            "name one with tag_array= (--tag-array)"
        )
    return None
