"""The right-hand sides of adjoint problems."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.spaces import count_owned_dofs
from dolfinx_fosls.solvers.equations import assembled

type Vectors = Mapping[str, np.ndarray]
"""Owned values by field."""


def adjoint_loads(
    discretization: Discretization, name: str, functionals: Sequence[ufl.Form]
) -> list[Vectors]:
    """Of linear forms in one field. Collective.

    A load must not drive a mode that the gauge removes, so what it would is spread evenly against
    it, just as the gauge takes that mode's mean out of the quantity.
    """
    loads = [{name: assembled(form)} for form in compile_forms(discretization.mesh, functionals)]
    modes = _gauged_modes(discretization)
    if not modes:
        return list(loads)
    spreads = [_spread(discretization, mode) for mode in modes]

    def work(vectors: Vectors) -> np.ndarray:
        local = [sum(v @ mode[n].x.array[: len(v)] for n, v in vectors.items()) for mode in modes]
        return discretization.domain.comm.allreduce(np.array(local))

    gram = np.transpose([work(spread) for spread in spreads])
    for load in loads:
        for amount, spread in zip(np.linalg.solve(gram, work(load)), spreads, strict=True):
            load.update({n: load.get(n, 0) - amount * v for n, v in spread.items()})
    return list(loads)


def _gauged_modes(discretization: Discretization) -> list[dict[str, fem.Function]]:
    """A basis of what the gauge takes away from random fields."""
    formulation, comm = discretization.formulation, discretization.domain.comm
    if not (formulation.pinned and formulation.gauge):
        return []
    random, modes = np.random.default_rng(comm.rank), list[dict[str, fem.Function]]()

    def dot(a: Mapping[str, fem.Function], b: Mapping[str, fem.Function]) -> float:
        owned = {name: slice(count_owned_dofs(f.function_space)) for name, f in a.items()}
        return comm.allreduce(sum(a[n].x.array[i] @ b[n].x.array[i] for n, i in owned.items()))

    while True:
        mode = {name: new_function(space) for name, space in discretization.spaces.items()}
        for function in mode.values():
            function.x.array[:] = random.normal(size=len(function.x.array))
            function.x.scatter_forward()
        before = {name: function.x.array.copy() for name, function in mode.items()}
        formulation.gauge(mode)
        for name, function in mode.items():
            function.x.array[:] -= before[name]
        size = dot(mode, mode)
        for other in modes:
            amount = dot(mode, other) / dot(other, other)
            for name, function in mode.items():
                function.x.array[:] -= amount * other[name].x.array
        if dot(mode, mode) <= 1e-14 * size:
            return modes
        modes.append(mode)


def _spread(discretization: Discretization, mode: Mapping[str, fem.Function]) -> Vectors:
    names = [name for name in discretization.formulation.pinned if name in mode]
    products = [ufl.inner(mode[n], ufl.TestFunction(mode[n].function_space)) for n in names]
    forms = compile_forms(discretization.mesh, [product * ufl.dx for product in products])
    return dict(zip(names, map(assembled, forms), strict=True))
