import pytest


@pytest.fixture(params=["kernel", "torch"])
def either_path(request, monkeypatch):
    """Run the test with the C kernel, and again as an install without it."""
    from dolfinx_fosls.nn.kernel import calls

    assert calls.native is not None, "the kernel is not built: run `make setup`"
    if request.param == "torch":
        monkeypatch.setattr(calls, "native", None)
