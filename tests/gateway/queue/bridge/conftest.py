import pytest

from tests.support.mosquitto import ShippedMosquitto
from tests.support.reports import PASSWORD


@pytest.fixture
def broker(model_site, tmp_path):
    with ShippedMosquitto(tmp_path / "broker", model_site, {"1563": PASSWORD}) as running:
        yield running
