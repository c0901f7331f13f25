"""The state of an adaptive run in one file; see docs/formats/checkpoint.md."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_fosls.adaptivity.history import History, Level
from dolfinx_fosls.adaptivity.row_file import read_rows, write_rows
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.tensor_file import Arrays, Contents, Format
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection import coefficients as cellwise
from dolfinx_fosls.mesh.bisection.lineage import record_lineage
from dolfinx_fosls.mesh.bisection.refinement import domain_lineage, ordered_patch
from dolfinx_fosls.mesh.curved.nodes import Nodes
from dolfinx_fosls.mesh.curved.projection import lies_on
from dolfinx_fosls.mesh.domain import from_patch, to_patch
from dolfinx_fosls.mesh.exchange import Route, even_ranks, even_share
from dolfinx_fosls.mesh.groups import Groups
from dolfinx_fosls.mesh.patch import Patch
from dolfinx_fosls.solvers import Solution


def _add_form(contents: Contents) -> None:
    """Version 1 knew the plain functional only."""
    contents.entries["state"]["conservative"] = False


def _add_groups(contents: Contents) -> None:
    """Version 2 knew no groups of edges or points, and no curved shapes."""
    none = _describe_groups(Groups())
    contents.entries["state"] |= {"edge_groups": none, "point_groups": none, "projections": 0}


CHECKPOINT = Format(
    "checkpoint", entries=("state",), migrations=(_add_form, _add_groups), version_key="version"
)
_GROUPS = ("cell_groups", "facet_groups", "edge_groups", "point_groups")


@dataclass(frozen=True)
class Checkpoint:
    """The last level that an adaptive run finished.

    Attributes:
        domain: Its mesh, with tags and names. It can be refined further, and carries Functions
            from the run's initial mesh. A file holds no function, so in place of a projection
            it follows the parabolas through its facets' last true midpoints.
        fields: Its solution.
        degree: The degree of the run.
        history: All levels up to it.
        conservative: Whether the run keeps the balance laws exactly.
    """

    domain: Domain
    fields: Mapping[str, fem.Function]
    degree: int
    history: History
    conservative: bool = False


def write_checkpoint(path: PathLike, solution: Solution, history: History) -> None:
    """Replace the file by this level. Collective; no rank holds more than its own part."""
    domain = solution.domain
    arrays = {f"field/{name}": cell_rows(domain, f) for name, f in solution.fields.items()}
    state = {
        "degree": solution.degree,
        "conservative": solution.conservative,
        "fields": {name: _describe(f.ufl_element()) for name, f in solution.fields.items()},
        "history": list(map(asdict, history)),
    }
    write_with_mesh(path, CHECKPOINT, domain, arrays, state)


def cell_rows(domain: Domain, function: fem.Function) -> np.ndarray:
    """Its coefficients on each owned cell, for the order of vertices in a file. Collective."""
    values, order = cellwise.read_cells(function), domain_lineage(domain).order
    if order is not None:
        cellwise.reorder_vertices(function.ufl_element(), values, order)
    return values


def write_with_mesh(
    path: PathLike, form: Format, domain: Domain, on_cells: Arrays, state: dict[str, Any]
) -> None:
    """Write a domain, arrays with a row for each owned cell, and further state. Collective."""
    patch, geometry = ordered_patch(domain, **on_cells), domain.mesh.geometry
    arrays = {
        "points": geometry.x[: geometry.index_map().size_local, : domain.dim],
        "cells": patch.ids[patch.cells],
        **patch.data,
    }
    state = {
        "family": domain_lineage(domain).family,
        **{kind: _describe_groups(getattr(domain, kind)) for kind in _GROUPS},
        "projections": len(domain.projections),
        **state,
    }
    write_rows(domain.comm, path, form, arrays, state)


def read_checkpoint(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Checkpoint:
    """Read what `adapt(..., checkpoint=path)` wrote, on any number of ranks. Collective.

    Raises:
        FileError: The file is missing, damaged, no checkpoint or of a newer format.
    """
    domain, data, state = read_with_mesh(path, CHECKPOINT, comm)
    fields = {}
    for name, description in state["fields"].items():
        space = fem.functionspace(domain.mesh, _element(description, domain.mesh.basix_cell()))
        fields[name] = fem.Function(space, name=name)
        cellwise.write_cells(fields[name], data[f"field/{name}"].copy())
    history = History(Level(**level) for level in state["history"])
    return Checkpoint(domain, fields, state["degree"], history, state["conservative"])


def read_with_mesh(
    path: PathLike, form: Format, comm: MPI.Comm
) -> tuple[Domain, Arrays, dict[str, Any]]:
    """What `write_with_mesh` wrote, on any number of ranks. Collective."""
    contents = read_rows(comm, path, form)
    state, data = contents.entries["state"], contents.arrays

    ids, cells = np.unique(data.pop("cells"), return_inverse=True)
    stored_points = data.pop("points")
    total = comm.allreduce(len(stored_points))
    request = Route(comm, even_ranks(comm, ids, total))
    points = request.reply(stored_points[request.send(ids) - even_share(comm, total)[0]])
    patch = Patch(points, ids, cells.reshape(-1, points.shape[1] + 1), data)
    groups = (_groups(state[kind]) for kind in _GROUPS)
    domain = from_patch(comm, patch, *groups)
    domain.projections = (None,) * state["projections"]
    record_lineage(domain.mesh, state["family"], data)
    return domain, data, state


def takes_shape(stored: Domain, initial: Domain) -> bool:
    """Give a stored Domain the projections of `initial`, if it has followed those. Collective."""
    if (stored.is_curved, len(stored.projections)) != (initial.is_curved, len(initial.projections)):
        return False
    stored.projections = initial.projections
    if not stored.projections:
        return True
    return lies_on(Nodes(stored.mesh, to_patch(stored).data), stored.projections)


def _describe_groups(groups: Groups) -> dict[str, Any]:
    return {"values": groups.values, "names": groups.names}


def _groups(description: dict[str, Any]) -> Groups:
    values = {int(number): tuple(stored) for number, stored in description["values"].items()}
    return Groups(values, description["names"])


def _describe(element: cellwise.Element) -> Any:
    if element.is_mixed:
        return [_describe(part) for part in element.sub_elements]
    return {
        "family": element.element_family.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
        "shape": element.reference_value_shape if element.sub_elements else None,
    }


def _element(description: Any, cell: basix.CellType) -> cellwise.Element:
    if isinstance(description, list):
        return basix.ufl.mixed_element([_element(part, cell) for part in description])
    return basix.ufl.element(
        basix.ElementFamily[description["family"]],
        cell,
        description["degree"],
        basix.LagrangeVariant[description["variant"]],
        discontinuous=description["discontinuous"],
        shape=None if description["shape"] is None else tuple(description["shape"]),
    )
