"""A private Postfix on loopback. It has no SMTP client, asks no DNS, and discards what it takes."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import trustme

from tests.support.mosquitto import find_program
from tests.support.ports import free_port
from tests.support.sites import wait_for

_MAIN = """
compatibility_level = 3.6
queue_directory = {folder}/queue
data_directory = {folder}/data
maillog_file = {folder}/log
maillog_file_prefixes = {folder}
myhostname = mail.site.example
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
mynetworks = 127.0.0.1/32
mydestination =
alias_maps =
default_transport = discard
relay_transport = discard
local_transport = discard
smtpd_peername_lookup = no
smtpd_tls_security_level = encrypt
smtpd_tls_chain_files = {folder}/server.pem
smtpd_error_sleep_time = 0
in_flow_delay = 0
relay_domains = gone.example
relay_recipient_maps = inline:{{postmaster@gone.example=ok}}
smtpd_helo_restrictions = reject_non_fqdn_helo_hostname
"""
_SERVICES = """
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
tlsmgr unix - - n 1000? 1 tlsmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
discard unix - - n - - discard
proxymap unix - - n - - proxymap
anvil unix - - n - 1 anvil
postlog unix-dgram n - n - 1 postlogd
"""


class Postfix:
    def __init__(self, folder, policies):
        self.folder = folder
        self.ports = {name: free_port() for name in policies}
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pem.write_to_path(folder / "server.pem")
        (folder / "queue").mkdir()
        (folder / "log").touch()
        (folder / "etc").mkdir()
        listeners = "".join(
            f"127.0.0.1:{self.ports[name]} inet n - n - - smtpd -o {{ {policy} }}\n"
            for name, policy in policies.items()
        )
        for name, text in ("main", _MAIN.format(folder=folder)), ("master", listeners + _SERVICES):
            (file := folder / f"etc/{name}.cf").write_text(text)
            os.utime(file, (0, 0))  # Postfix waits for a new file to settle

    def settings(self, policy):
        return (
            *("mail.host=127.0.0.1", f"mail.port={self.ports[policy]}"),
            *("mail.sender=rtrs@site.example", f"mail.ca={self.folder}/ca.pem"),
            *("mail.digest_seconds=0", "mail.retry_seconds=0.2"),
        )

    def log(self):
        return (self.folder / "log").read_text()

    def listens(self):
        with socket.socket() as attempt:
            return attempt.connect_ex(("127.0.0.1", max(self.ports.values()))) == 0


@contextmanager
def running_postfix(policies):
    """Each of `policies` is a line of main.cf, which gets a port of its own."""
    program, is_root = find_program("postfix"), os.geteuid() == 0
    if not program or not (is_root or os.environ.get("CI")):
        pytest.skip("needs Postfix, which only root can start: apt-get install postfix")
    as_root = [] if is_root else ["sudo", "-n"]
    folder = Path(tempfile.mkdtemp(prefix="postfix-"))  # its own user cannot enter pytest's
    folder.chmod(0o755)
    server = Postfix(folder, policies)
    command = [*as_root, program, "-c", folder / "etc"]
    try:
        started = subprocess.run([*command, "start"], capture_output=True, text=True)
        assert started.returncode == 0, started.stderr + server.log()
        wait_for(server.listens, "Postfix to listen")
        yield server
    finally:
        subprocess.run([*command, "abort"], capture_output=True)
        subprocess.run([*as_root, shutil.which("rm"), "-rf", folder], check=True)
