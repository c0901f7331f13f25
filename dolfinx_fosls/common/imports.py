"""Import order and missing optional dependencies."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from dolfinx_fosls.common.runtime import refuse_launcher_before_mpi_starts
from dolfinx_fosls.errors import MissingDependencyError

_EXTRA_OF = {
    **dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx", "mpi4py", "petsc4py"], "fem"),
    **dict.fromkeys(["meshio", "h5py", "lz4", "matplotlib", "PIL", "threadpoolctl"], "tools"),
    **dict.fromkeys(["onnx", "onnxruntime"], "onnx"),
}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides what it lacks."""
    with naming_the_extra(purpose):
        return importlib.import_module(module)


@contextmanager
def naming_the_extra(purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into a `MissingDependencyError`."""
    try:
        yield
    except MissingDependencyError:
        raise
    except ImportError as error:
        missing = (error.name or "").partition(".")[0]
        if missing not in _EXTRA_OF:
            raise
        extra = _EXTRA_OF[missing]
        raise MissingDependencyError(
            f"{purpose} needs {missing}, which cannot be imported ({error}). "
            f"Install the extra '{extra}': pip install '.[{extra}]' in a clone of dolfinx_fosls."
        ) from error


class _MpiFirst:
    """Loads mpi4py just before DOLFINx or PETSc, whose wheel cannot find libmpi otherwise.

    An import hook, because loading MPI up front would start it for those who only
    evaluate a saved network.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "mpi4py.MPI":
            refuse_launcher_before_mpi_starts()
        if name in ("dolfinx", "petsc4py") and importlib.util.find_spec("mpi4py"):
            importlib.import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    """Let `import dolfinx` work after `import dolfinx_fosls`."""
    if "mpi4py.MPI" not in sys.modules:
        sys.meta_path.insert(0, _MpiFirst())
