#!/usr/bin/env bash
# Installs the committed project outside the clone, as a wheel and from a git URL, and solves with each.
set -euo pipefail
clone="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
make -C "$clone" setup
cd "$work"

git clone --quiet "$clone" source
"$clone/.venv/bin/python" -m build --wheel --outdir . source >build.log
"$clone/.venv/bin/python" -m venv env
rm -rf source/build
CC=false "$clone/.venv/bin/python" -m build --wheel --outdir no-compiler source >>build.log 2>&1
cp source/demos/meshes/heat_sink.msh source/constraints.txt .
rm -rf source

install() {
    env/bin/pip install --quiet --constraint constraints.txt "$1"
    ls env/lib/python3*/site-packages/dolfinx_fosls/{py.typed,names.pyi,nn/kernel/native.abi3.so}
}

solve() {
    env/bin/mpirun -n 2 env/bin/fosls solve poisson --mesh heat_sink.msh --f 1 -o "$1"
    env/bin/fosls info "$1/model.safetensors"
}

evaluate() {
    env/bin/python -c '
import dolfinx_fosls as fosls
print(fosls.nn.load("by-clone/model.safetensors")([[2.2, 0.2]]))'
}

"$clone/.venv/bin/fosls" solve poisson --mesh heat_sink.msh --f 1 -o by-clone

echo "== an install without a compiler evaluates a model"
env/bin/pip install --quiet --constraint constraints.txt no-compiler/*.whl
evaluate
env/bin/pip uninstall --quiet --yes dolfinx-fosls

echo "== the base install evaluates a model, and names the extra for solving"
install ./*.whl
evaluate
{ env/bin/fosls solve poisson --mesh heat_sink.msh --f 1 -o refused 2>&1 || true; } | grep "extra 'fem'"

echo "== the wheel"
install "$(echo ./*.whl)[fem]"
solve by-wheel

echo "== the git URL"
env/bin/pip uninstall --quiet --yes dolfinx-fosls
install "dolfinx-fosls[fem] @ git+file://localhost$clone"
solve by-git
