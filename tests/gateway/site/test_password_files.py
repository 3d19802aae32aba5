import pytest

from gateway.base.errors import GatewayError
from gateway.site.password_files import password_of


@pytest.mark.parametrize("saved", [b"pa ss", b"pa ss\r\n", b"\xef\xbb\xbfpa ss\na note\n"])
def test_the_password_is_the_first_line(tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    assert password_of(tmp_path, "cluster", "secret") == "pa ss"


@pytest.mark.parametrize("saved", [b"", b"\ns3cret", b"s3cret \n", b"s3cret\x81"])
def test_a_file_that_could_only_fail_a_login_is_refused_by_its_setting(tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    with pytest.raises(GatewayError, match=r"check bridge\.password_file") as refusal:
        password_of(tmp_path, "bridge", "secret")
    assert "s3cret" not in str(refusal.value)
