import os

# Before NumPy and torch load: the suite runs several processes on few cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# MPICH ranks spin while they wait, which starves the others when ranks outnumber cores.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

from mpi4py import MPI  # noqa: F401
