import pytest


@pytest.fixture(params=["multiple-shooting", "dyno"])
def method(request):
    return request.param


@pytest.fixture(params=["multiple-shooting", "dyno", "callbacks"])
def options(request):
    """Both engines, and the one that takes callbacks without tracing."""
    return {"method": "dyno", "compile": False} if request.param == "callbacks" else {"method": request.param}
