#!/usr/bin/env bash
# Builds .venv/ with every extra. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "setup: $*" >&2
    exit 1
}

# The DOLFINx wheel exists for Python 3.12 and later; FFCx compiles against its headers.
suitable() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 12) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' \
        2>/dev/null
}

find_python() {
    # pyenv and uv hold interpreters that are not on the PATH. The tested versions come first.
    local pyenv="${PYENV_ROOT:-$HOME/.pyenv}/versions" uv="$HOME/.local/share/uv/python" version
    for version in 3.12 3.13 3; do
        for candidate in "python$version" "$pyenv/$version".*/bin/python \
            "$uv/cpython-$version".*/bin/python; do
            if suitable "$candidate"; then
                echo "$candidate"
                return
            fi
        done
    done
    return 1
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel needs Linux on x86-64. Use Docker or conda-forge: see docs/install.md"
command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
    fail "no C compiler, which FFCx needs. On Debian or Ubuntu: apt-get install gcc"

if ! suitable .venv/bin/python; then
    need="Python 3.12 or later with venv and headers (Debian 13: apt-get install python3-venv python3-dev)"
    python="${PYTHON:-$(find_python)}" || fail "found no $need. Set PYTHON if it is elsewhere"
    suitable "$python" || fail "$python is not $need"
    echo "setup: creating .venv with $python"
    "$python" -m venv --clear .venv
fi

echo "setup: installing DOLFINx, PETSc, MPI and torch (several GB the first time)"
# A kernel that fails to compile does not fail pip, and must not leave an older one in its place.
rm -f dolfinx_fosls/nn/kernel/*.so
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[fem,onnx,dev]' ||
    fail "pip could not install the packages; its message is above"
.venv/bin/python -c 'import dolfinx_fosls; dolfinx_fosls.solve' ||
    fail "DOLFINx is installed but does not load; the cause is above"
.venv/bin/python -c 'import dolfinx_fosls.nn.kernel.native' ||
    fail "the C kernel did not compile; '.venv/bin/python setup.py build_ext --inplace' shows why"
