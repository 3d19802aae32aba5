import feedhandler
import protocol


def test_every_public_codec_is_on_its_page(pytestconfig):
    page = (pytestconfig.rootpath / "docs/codecs.md").read_text()
    assert [name for name in protocol.__all__ if f"`{name}`" not in page] == []


def test_every_public_name_exists():
    for package in (protocol, feedhandler):
        assert [name for name in package.__all__ if not hasattr(package, name)] == []
