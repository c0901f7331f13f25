"""A run so far in one file; see docs/formats/march.md."""

from collections.abc import Callable

import numpy as np

from dolfinx_fosls.adaptivity.checkpoint import (
    cell_rows,
    read_with_mesh,
    takes_shape,
    write_with_mesh,
)
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.tensor_file import Format
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.marching.equations.base import Equation
from dolfinx_fosls.marching.record import Record
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.coefficients import write_cells
from dolfinx_fosls.mesh.bisection.refinement import domain_lineage
from dolfinx_fosls.mesh.functions import new_function

MARCH = Format("march", entries=("state",), version_key="version")


def write_record(path: PathLike, record: Record) -> None:
    """Replace the file. Collective; no rank holds more than its own part."""
    equation, kept = record.equation, sorted(record.kept)
    arrays = {"figures": np.ascontiguousarray(record.cells.T)}
    for name, field in equation.fields.items():
        function, rows = new_function(field.space), []
        for values in (values for index in kept for values in record.kept[index][name]):
            function.x.array[:] = values
            rows.append(cell_rows(equation.domain, function))
        arrays[f"field/{name}"] = np.stack(rows, axis=1)
    state = {
        "problem": type(equation.problem).__name__,
        "degree": equation.degree,
        "times": record.times.tolist(),
        "slabs": record.rows,
        "kept": kept,
    }
    write_with_mesh(path, MARCH, equation.domain, arrays, state)


def read_record(
    path: PathLike, initial: Domain, kind: str, degree: int, state_on: Callable[[Domain], Equation]
) -> Record:
    """Read a run that started on `initial`, on any number of ranks. Collective."""
    domain, arrays, state = read_with_mesh(path, MARCH, initial.comm)
    if (state["problem"], state["degree"]) != (kind, degree):
        raise InputError(
            f"{path} holds a {state['problem']} problem at degree {state['degree']}, so it cannot "
            f"resume a {kind} problem at degree {degree}"
        )
    if state["family"] != domain_lineage(initial).family or not takes_shape(domain, initial):
        raise InputError(f"{path} holds a run that started on another mesh")
    equation = state_on(domain)
    record = Record(equation, np.array(state["times"]), arrays["figures"].T.copy(), state["slabs"])
    record.kept = {index: {} for index in state["kept"]}
    for name, field in equation.fields.items():
        function, columns = new_function(field.space), iter(arrays[f"field/{name}"].swapaxes(0, 1))
        for values in record.kept.values():
            values[name] = np.empty((len(field.nodes), field.size))
            for row in values[name]:
                write_cells(function, next(columns).copy())
                row[:] = function.x.array
    return record
