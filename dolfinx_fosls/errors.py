"""The package's exceptions and warnings. Collective calls raise them on every rank."""

import contextlib
import warnings
from pathlib import Path


class FoslsError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(FoslsError, ValueError):
    """An argument or a piece of data is invalid, or the problem it describes is ill-posed."""


class MeshError(InputError):
    """A mesh or mesh file cannot be used."""


class UnsupportedError(InputError):
    """The input is valid elsewhere but lies outside what this package handles."""


class FileError(FoslsError, OSError):
    """A file cannot be written, or is missing, damaged, foreign or of a newer format."""


class SolverError(FoslsError, RuntimeError):
    """A linear solve broke down or did not converge."""


class SingularMatrixError(SolverError):
    """The matrix cannot be inverted in double precision. For use inside the package."""


class MissingDependencyError(FoslsError, ImportError):
    """An optional dependency is not installed."""


class FoslsWarning(UserWarning):
    """A result was computed but needs a second look."""


def warn(message: str) -> None:
    """Emit a `FoslsWarning` that points at the caller's line outside this package."""
    inside = (f"{Path(__file__).parent}/", str(Path(contextlib.__file__).with_suffix("")))
    warnings.warn(message, FoslsWarning, stacklevel=2, skip_file_prefixes=inside)
