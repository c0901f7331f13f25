"""The C extension; pyproject.toml has the rest."""

from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("dolfinx_fosls/nn/kernel")

kernel = Extension(
    "dolfinx_fosls.nn.kernel.native",
    sources=sorted(map(str, FOLDER.glob("*.c"))),
    depends=sorted(map(str, FOLDER.glob("*.h"))),
    # The search must round as torch does, whatever CFLAGS asks for.
    extra_compile_args=["-O3", "-g0", "-fno-fast-math", "-ffp-contract=off", "-fvisibility=hidden"],
    libraries=["m"],
    define_macros=[("Py_LIMITED_API", "0x030C0000")],
    py_limited_api=True,
    # Without a compiler the package installs all the same, and evaluates with torch.
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp312"}})
