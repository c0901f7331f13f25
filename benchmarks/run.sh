#!/usr/bin/env bash
# Runs every benchmark, one after the other. Leave the machine alone meanwhile.
set -euo pipefail
cd "$(dirname "$0")"
PATH="$PWD/../.venv/bin:$PATH"

python rivals.py
python solve.py
mpirun -n 2 python iterations.py
mpirun -n 2 python crossover.py
python refinement.py
mpirun -n 2 python refinement.py
python splitting.py
python splitting.py --bare --sizes 1e6
python marching.py
python evaluation.py
python loss.py
if "${DEEPXDE_PYTHON:-python}" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("deepxde"))'; then
    python pinn.py
else
    echo "DeepXDE is not installed; set DEEPXDE_PYTHON to compare with a PINN"
fi
