"""A TLS server on loopback that plays one script for each connection, in threads of its own."""

import socket
import threading
import time

from tests.feedhandler.recovery.model import Site

PASSWORD = "s3cret,201=x"
PATIENCE_SECONDS = 20  # only a failing test waits this long


class Peer:
    def __init__(self, server, connection):
        self.server = server
        self.connection = connection
        self.lines = connection.makefile("rb")

    def send(self, *lines):
        self.connection.sendall(b"".join(line + b"\r\n" for line in lines))

    def read_login(self):
        line = self.lines.readline()
        self.server.logins.append(time.monotonic())
        self.server.login_read.set()
        return line == f"1=L,200=vendor,201={PASSWORD}\r\n".encode()

    def login(self, site):
        accepted = self.read_login()
        self.send(site.accept() if accepted else b"1=E,3=073000,500=AUTHENTICATION FAILED")
        return accepted

    def read_request(self):
        line = self.lines.readline()
        assert not line or (line.startswith(b"1=S,300=") and line.endswith(b"\r\n"))
        return [int(field[4:]) for field in line.split(b",")[1:]]

    def catch_up(self, site):
        """Answer requests until the client has been told that there is no more."""
        while request := self.read_request():
            self.send(*site.snapshot(*request))
            if request[0] == request[1] > len(site.log):
                return

    def answer_until_gone(self, site):
        while request := self.read_request():
            self.send(*site.snapshot(*request))


def serving(site, live=lambda site: [site.close()]):
    """The usual script: a login, the catch-up, some live lines, then any further snapshots."""

    def script(peer):
        if peer.login(site):
            peer.catch_up(site)
            peer.send(*live(site))
            peer.answer_until_gone(site)

    return script


def refusing(line):
    def script(peer):
        peer.read_login()
        peer.send(line)

    return script


def mute(peer):
    """Takes the login and says nothing more, without closing."""
    peer.read_login()
    peer.server.stopping.wait(PATIENCE_SECONDS)


def stalling(peer):
    """Serves one trade, then neither reads nor writes nor closes."""
    site = Site(1)
    peer.login(site)
    peer.catch_up(site)
    peer.server.stopping.wait(PATIENCE_SECONDS)


class Server:
    def __init__(self, context, scripts, address, port):
        self.listener = socket.create_server((address, port))
        self.port = self.listener.getsockname()[1]
        self.logins = []
        self.login_read = threading.Event()
        self.failures = []
        self.stopping = threading.Event()
        self.script_ended = threading.Event()
        self.threads = [threading.Thread(target=self.accept, args=(context, scripts), daemon=True)]
        self.threads[0].start()

    def accept(self, context, scripts):
        for script in scripts:
            connection, _ = self.listener.accept()
            if self.stopping.is_set():
                connection.close()
                return
            args = (context, script, connection)
            self.threads.append(threading.Thread(target=self.play, args=args, daemon=True))
            self.threads[-1].start()

    def play(self, context, script, connection):
        connection.settimeout(PATIENCE_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            with context.wrap_socket(connection, server_side=True) as tls:
                peer = Peer(self, tls)
                with peer.lines:
                    script(peer)
        except (TimeoutError, AssertionError) as error:
            self.failures.append(error)
        except OSError:
            pass  # the client hung up, as it may
        finally:
            self.script_ended.set()

    def stop(self):
        self.stopping.set()
        with self.listener, socket.create_connection(self.listener.getsockname()):
            for thread in self.threads:
                thread.join()
        assert self.failures == []
