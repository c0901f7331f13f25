"""PETSc housekeeping: who destroys an object, and options that reach one solver only."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_fosls.errors import FoslsError, InputError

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
def options_in_force(prefix: str, options: Mapping[str, Any]) -> Iterator[Callable[[str], bool]]:
    """Put `options` in PETSc's database, under `prefix`, for the duration of the block.

    Yields a function that tells whether PETSc has read a key.
    """
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield lambda key: PETSc.Options().used(prefix + key)
    finally:
        for key in options:
            database.delValue(key)


def checked_options(options: Any) -> dict[str, Any]:
    """A user's `petsc_options`, with keys free of the leading dash."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError(f"petsc_options must be a dict like {{'ksp_rtol': 1e-8}}, got {options!r}")
    return {key.lstrip("-"): value for key, value in options.items()}


@contextmanager
def petsc_errors(kind: type[FoslsError], context: str) -> Iterator[None]:
    """Raise PETSc's errors as `kind`, with PETSc's own last words and without its call stack."""
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, KeyboardInterrupt | FoslsError):
            raise error.__cause__ from None
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
        cause = " ".join(line for line in lines if "() at " not in line) or str(error)
        raise kind(f"{context}: {cause}") from error
