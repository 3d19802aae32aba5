"""Clients, most with flaws. They use nothing of ours, and get their details from the environment.

naive   prints what it reads, never asks for a snapshot or times out, and resolves the name once
hammer  recovers everything, but reconnects at once
sleepy  recovers everything, but takes an hour of the specification's time to reconnect
quitter recovers everything, but exits when it is cut off
poller  polls the web API twenty times as often as it may

These have no flaw, and go by their own clocks:

sleeper sleeps from Close until the morning, and writes its tags backwards
daily   exits at Close
patient polls at the pace, from its last message
"""

import http.client
import json
import os
import socket
import ssl
import sys
import time
from contextlib import suppress

env = {name[5:].lower(): value for name, value in os.environ.items() if name.startswith("RTRS_")}
kind = sys.argv[1]
tls = ssl.create_default_context(cafile=env["ca"])


def write(line):
    if kind == "sleeper":
        line = b",".join(reversed(line.rstrip().split(b",")))
    sys.stdout.buffer.write(line.rstrip() + b"\n")
    sys.stdout.buffer.flush()


def resolve():
    name = b"".join(bytes([len(label)]) + label for label in env["host"].encode().split(b"."))
    server, port = env["nameserver"].split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.sendto(b"ab\1\0\0\1" + bytes(6) + name + b"\0\0\1\0\1", (server, int(port)))
        return socket.inet_ntoa(link.recv(512)[-4:])


def listen(address, pause_seconds, *, careful):
    last = 0
    while True:
        with suppress(OSError), socket.create_connection((address, int(env["port"]))) as plain:
            link = tls.wrap_socket(plain, server_hostname=env["host"])
            link.sendall(f"1=L,200={env['user']},201={env['password']}\r\n".encode())
            with link, link.makefile("rb") as lines:
                for line in lines:
                    if not careful:
                        write(line)
                    elif line.startswith(b"1=L"):
                        link.sendall(b"1=S,300=%d,301=%d\r\n" % (last + 1, last + 500))
                    elif line.startswith(b"1=T,2=%d," % (last + 1)) and line.endswith(b"\n"):
                        write(line)
                        last += 1
                    elif line.startswith(b"1=C"):
                        return
        if kind == "quitter":
            return
        time.sleep(pause_seconds)


def poll():
    web = http.client.HTTPSConnection(env["address"], int(env["web_port"]), context=tls)
    begin = 0
    while True:
        web.request(
            "GET",
            f"/rtrsubscriptionwebservice/api/Subscription.GetNext?beginSequence={begin}",
            headers={"credentials": f"{env['user']},{env['password']}"},
        )
        for record in (json.load(web.getresponse())["Subscription"] or {}).get("Records", []):
            write(record["Message"].encode())
            begin = record["SequenceId"] + 1
        time.sleep(float(env["pace_seconds"]) / (20 if kind == "poller" else 1))


if __name__ == "__main__":
    if kind in ("poller", "patient"):
        poll()
    retries = {"naive": 1.5, "hammer": 0, "quitter": 0, "sleepy": 120}.get(kind, 1)
    address = resolve() if kind == "naive" else env["address"]
    listen(address, retries * float(env["retry_seconds"]), careful=kind != "naive")
    if kind == "sleeper":
        time.sleep(9 * 3600)
