"""A consumer that uses nothing of ours. Each argument is FLAW:N, for the Nth trade that it gets."""

import os
import socket
import ssl
import sys
import time

env = {name[5:].lower(): value for name, value in os.environ.items() if name.startswith("RTRS_")}
flaws = {int(number): flaw for flaw, number in (one.split(":") for one in sys.argv[1:])}
plain = socket.create_connection((env["address"], int(env["port"])))
link = ssl.create_default_context(cafile=env["ca"]).wrap_socket(plain, server_hostname=env["host"])
link.sendall(f"1=L,200={env['user']},201={env['password']}\r\n".encode())
held = b""
for count, line in enumerate((one for one in link.makefile("rb") if one.startswith(b"1=T")), 1):
    flaw = flaws.get(count)
    if flaw == "die":
        sys.exit(3)
    time.sleep({"lag": 0.3, "hang": 600}.get(flaw, 0))
    altered = line.replace(b",14=2", b",14=1")
    written = {"drop": b"", "reorder": b"", "repeat": line * 2, "alter": altered}.get(flaw, line)
    os.write(1, written + held)
    held = line if flaw == "reorder" else b""
