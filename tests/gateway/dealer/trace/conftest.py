import pytest

from gateway.core.reference import Role
from gateway.lab.corporate import EXAMPLE_BOND, FIRMS
from tests.support import sites
from tests.support.rig import make_rig
from tests.support.trace import FLOATER, PASSWORD

__all__ = ["make_rig"]


@pytest.fixture(scope="package")
def firms_site(tmp_path_factory):
    """Has the sample's firms and bond. Only to be copied."""
    accounts = dict.fromkeys(("CLRG", "DLRX", "CORA"), (Role.FIRM, PASSWORD))
    records = (EXAMPLE_BOND, FLOATER, *FIRMS)
    return sites.make_site(tmp_path_factory.mktemp("firms") / "site", accounts, records)
