import pytest
from tiny_pipelines import calls

from karc_diffusers import calibrate
from karc_diffusers.testing import tiny_flux_pipeline


@pytest.fixture
def pipe():
    return tiny_flux_pipeline()


@pytest.fixture(scope="session")
def profile():
    return calibrate(tiny_flux_pipeline(), calls(), full_steps=5)
