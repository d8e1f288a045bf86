import pytest
from tiny_pipelines import SPECTRUM, calls

from karc_diffusers import calibrate
from karc_diffusers.testing import tiny_flux_pipeline


@pytest.fixture
def pipe():
    return tiny_flux_pipeline()


@pytest.fixture(scope="session")
def profile():
    return calibrate(tiny_flux_pipeline(), calls(), full_steps=5)


@pytest.fixture(params=["default", "basis", "profile"])
def mode(request, profile):
    return {"default": {}, "basis": SPECTRUM, "profile": {"profile": profile}}[request.param]
