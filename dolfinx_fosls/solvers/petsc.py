"""PETSc housekeeping: who destroys an object, and options that reach one solver only."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_prefixes = itertools.count()


class Owner:
    """Holds PETSc objects and destroys them collectively.

    Left to the garbage collector, they would keep their communicators, of which MPICH has 2048.
    """

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def __call__[T](self, petsc_object: T) -> T:
        self._objects.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Destroy everything held, newest first."""
        while self._objects:
            self._objects.pop().destroy()


def new_prefix() -> str:
    """An options prefix that no other solver has."""
    return f"fosls{next(_prefixes)}_"


@contextmanager
def options_in_force(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put `options` in PETSc's database, under `prefix`, for the duration of the block."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            database.delValue(key)
