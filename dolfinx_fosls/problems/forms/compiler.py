"""Form compilation: several forms a module, safe against concurrent and killed runs."""

import fcntl
import hashlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.codegeneration.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import CompiledForm, get_integration_domains

from dolfinx_fosls.common.parallel import any_rank, collective_errors, on_root
from dolfinx_fosls.errors import FoslsError

_compiled: dict[str, tuple[list[Any], Any]] = {}


def compile_forms(mesh: Any, forms: Sequence[ufl.Form]) -> list[fem.Form]:
    """Do what `dolfinx.fem.form` does, with one run of the C compiler for all forms."""
    key = hashlib.sha1("".join(form.signature() for form in forms).encode()).hexdigest()
    if any_rank(mesh.comm, key not in _compiled):
        _compiled[key] = _build_collectively(mesh.comm, key, forms)
    kernels, module = _compiled[key]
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


def _build_collectively(comm: MPI.Comm, key: str, forms: Sequence[ufl.Form]) -> Any:
    def build() -> tuple[list[Any], Any]:
        options = ffcx.get_options({"scalar_type": np.float64})
        with _cache_folder(key) as folder:
            jit_options = jit.get_options({"cache_dir": folder})
            kernels, module, _ = ffcx.codegeneration.jit.compile_forms(
                list(forms), options=options, **jit_options
            )
        return kernels, module

    built = on_root(comm, build)
    with collective_errors(comm):
        return built or build()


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
            yield folder
        except FoslsError:
            raise
        except Exception as error:
            raise FoslsError(
                f"compiling a form failed (FFCx needs a C compiler, the Python headers and a "
                f"writable {folder.parents[1]}): {type(error).__name__}: {error}"
            ) from error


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
