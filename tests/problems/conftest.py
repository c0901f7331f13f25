import pytest
from dolfinx import jit


@pytest.fixture(autouse=True)
def _compile_without_optimising(monkeypatch):
    """These tests have many forms and few cells, so the C compiler would take most of the time."""
    options = jit.get_options
    quick = {"cffi_extra_compile_args": ["-O0", "-g0"]}
    monkeypatch.setattr(jit, "get_options", lambda given=None: options({**quick, **(given or {})}))
