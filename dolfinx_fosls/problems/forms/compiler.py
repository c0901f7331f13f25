"""Form compilation: several forms a module, safe against concurrent and killed runs."""

import fcntl
import hashlib
import importlib.util
import os
import shutil
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import ffcx.codegeneration.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import CompiledForm, get_integration_domains

from dolfinx_fosls.common.parallel import any_rank, collective_errors, on_root
from dolfinx_fosls.errors import FoslsError

_compiled: dict[str, Any] = {}


def compile_forms(mesh: Any, forms: Sequence[ufl.Form]) -> list[fem.Form]:
    """Do what `dolfinx.fem.form` does, with one run of the C compiler for all forms."""
    kernels, module = compiled_kernels(mesh.comm, forms)
    return [
        fem.create_form(
            CompiledForm(form, kernel, module, "", np.float64),
            [argument.ufl_function_space() for argument in form.arguments()],
            mesh,
            _subdomains(form),
            {coefficient: coefficient for coefficient in form.coefficients()},
            {constant: constant for constant in form.constants()},
        )
        for form, kernel in zip(forms, kernels, strict=True)
    ]


def compiled_kernels(comm: MPI.Comm, forms: Sequence[ufl.Form]) -> tuple[list[Any], Any]:
    """FFCx's objects for the forms, and the module that holds them. Collective."""

    def build(folder: Path) -> tuple[list[Any], Any]:
        options = ffcx.get_options({"scalar_type": np.float64})
        jit_options = jit.get_options({"cache_dir": folder})
        return ffcx.codegeneration.jit.compile_forms(list(forms), options=options, **jit_options)[
            :2
        ]

    return _cached(comm, "".join(form.signature() for form in forms), build)


def compile_library(comm: MPI.Comm, stem: str, source: str) -> Any:
    """The cffi module of C code that marks its declarations, cached like forms. Collective."""

    def build(folder: Path) -> Any:
        name = f"{stem}_{folder.name}"
        library = folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
        if not library.exists():
            builder = cffi.FFI()
            builder.cdef(source.partition("/* DECLARATIONS */")[2].partition("/* END */")[0])
            builder.set_source(name, source, extra_compile_args=["-O3", "-g0"])
            builder.compile(tmpdir=str(folder))
            (folder / f"{name}.c.cached").touch()
        spec = importlib.util.spec_from_file_location(name, library)
        assert spec is not None
        return importlib.util.module_from_spec(spec)

    return _cached(comm, source, build)


def integrate(mesh: Any, forms: Sequence[ufl.Form]) -> np.ndarray:
    """The values of forms without arguments, summed over all ranks."""
    local = [fem.assemble_scalar(form) for form in compile_forms(mesh, forms)]
    return mesh.comm.allreduce(np.array(local))


def compile_expression(mesh: Any, expression: Any, points: np.ndarray) -> fem.Expression:
    """Return a `dolfinx.fem.Expression` at the reference `points`, cached like the forms."""
    name = ffcx.naming.compute_signature([(expression, points)], "")
    with collective_errors(mesh.comm), _cache_folder(name) as folder:
        options = {"cache_dir": folder}
        return fem.Expression(expression, points, MPI.COMM_SELF, None, options, np.float64)


def _cached(comm: MPI.Comm, identity: str, build: Callable[[Path], Any]) -> Any:
    key = hashlib.sha1(identity.encode()).hexdigest()
    if any_rank(comm, key not in _compiled):
        _compiled[key] = _build_collectively(comm, key, build)
    return _compiled[key]


def _build_collectively(comm: MPI.Comm, key: str, build: Callable[[Path], Any]) -> Any:
    def locked() -> Any:
        with _cache_folder(key) as folder:
            return build(folder)

    built = on_root(comm, locked)
    with collective_errors(comm):
        return built or locked()


@contextmanager
def _cache_folder(key: str) -> Iterator[Path]:
    """Lock a folder of its own in the DOLFINx cache.

    FFCx takes a source file without a finished module for another process at work, and
    times out on it for ever after a kill. Under a lock, such a file is known to be stale.
    """
    folder = jit.get_options()["cache_dir"] / "fosls" / key
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        if any(not source.with_suffix(".c.cached").exists() for source in folder.glob("*.c")):
            shutil.rmtree(folder)
        try:
            with _without_compiler_warnings():
                yield folder
        except FoslsError:
            raise
        except Exception as error:
            raise FoslsError(
                f"compiling a form failed (FFCx needs a C compiler, the Python headers and a "
                f"writable {folder.parents[1]}): {type(error).__name__}: {error}"
            ) from error


@contextmanager
def _without_compiler_warnings() -> Iterator[None]:
    """FFCx leaves unused tables in its code, of which the C compiler would tell the user."""
    before = os.environ.get("CPPFLAGS")
    os.environ["CPPFLAGS"] = f"{before or ''} -w"
    try:
        yield
    finally:
        del os.environ["CPPFLAGS"]
        if before is not None:
            os.environ["CPPFLAGS"] = before


def _subdomains(form: ufl.Form) -> dict[Any, list[tuple[int, np.ndarray]]]:
    domains: dict[Any, dict[int, np.ndarray]] = {}
    for integral in form.integrals():
        if integral.subdomain_data() is not None:
            kind = fem.IntegralType[integral.integral_type()]
            listed = get_integration_domains(
                kind, integral.subdomain_data(), [integral.subdomain_id()]
            )
            domains.setdefault(kind, {}).update(listed)
    return {kind: list(entities.items()) for kind, entities in domains.items()}
