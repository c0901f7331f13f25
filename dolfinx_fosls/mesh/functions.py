"""Function spaces and Functions that are sparing with MPI communicators.

Each DOLFINx space takes one of MPICH's 2048 communicators, and on several ranks each vector
takes two more.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, ref

import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_fosls.common.parallel import require_communicators


@dataclass
class _Shared:
    """A space's C++ objects. The Python space refers to the mesh, so it is held weakly."""

    cpp_space: Any
    wrapper: ref[fem.FunctionSpace]
    zero: Any  # On several ranks, a vector whose copies share its communicators.


# An entry lasts as long as its mesh, so all ranks agree on it whenever they collect garbage.
_SPACES: WeakKeyDictionary[Mesh, dict[Any, _Shared]] = WeakKeyDictionary()


@cache
def element_of(family: str, cell: Any, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """A Basix element, built once."""
    return basix.ufl.element(family, cell, degree, shape=shape or None)


def function_space(mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """As `dolfinx.fem.functionspace`, but built once for each mesh and element. Collective."""
    if isinstance(element, tuple):
        given = fem.ElementMetaData(*element)
        element = element_of(given.family, mesh.basix_cell(), given.degree, given.shape or ())
    known = _SPACES.setdefault(mesh, {})
    if element not in known:
        require_communicators(mesh.comm)
        built = fem.functionspace(mesh, element)
        zero = None
        if mesh.comm.size > 1:
            zero = la.vector(built.dofmap.index_map, built.dofmap.index_map_bs)._cpp_object
        known[element] = _Shared(built._cpp_object, ref(built), zero)
        return built
    shared = known[element]
    if (space := shared.wrapper()) is None:
        space = fem.FunctionSpace(mesh, element, shared.cpp_space)
        shared.wrapper = ref(space)
    return space


def new_function(space: fem.FunctionSpace, name: str | None = None) -> fem.Function:
    """A zero Function. In a space from `function_space` it takes no communicator. Collective."""
    if space.mesh.comm.size > 1:
        shared = _SPACES.get(space.mesh, {}).get(space.ufl_element())
        if shared is not None and shared.cpp_space is space._cpp_object:
            return fem.Function(space, la.Vector(type(shared.zero)(shared.zero)), name=name)
        require_communicators(space.mesh.comm)
    return fem.Function(space, name=name, dtype=np.float64)
