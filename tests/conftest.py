import json
import os
import tempfile
from pathlib import Path

# Before NumPy and torch load: the suite runs several processes on few cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# MPICH ranks spin while they wait, which starves the others when ranks outnumber cores.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

from mpi4py import MPI  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile forms as for users")


def pytest_configure(config):
    """Compile with -O0: with many forms and few cells, the C compiler takes most of the time.

    DOLFINx's own configuration file also reaches the processes that tests start. FFCx hashes these
    flags into a module's name, so the kernels never stand in for optimised ones in the cache.
    """
    if not config.getoption("optimised"):
        home = tempfile.TemporaryDirectory()
        config.add_cleanup(home.cleanup)
        path = Path(home.name, "dolfinx", "dolfinx_jit_options.json")
        path.parent.mkdir()
        path.write_text(json.dumps({"cffi_extra_compile_args": ["-O0", "-g0"]}))
        os.environ["XDG_CONFIG_HOME"] = home.name
