import pytest

from tests.support.rig import make_rig, rig
from tests.support.trace import Firms

__all__ = ["make_rig", "rig"]


@pytest.fixture
def firms(rig):
    return Firms(rig)
