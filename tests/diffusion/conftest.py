import pytest

from karc_diffusers.testing import tiny_flux_pipeline


@pytest.fixture
def pipe():
    return tiny_flux_pipeline()
