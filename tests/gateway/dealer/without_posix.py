"""Runs `rtrs-dealer` commands, given as JSON, with what Windows lacks or refuses taken away.

Libraries are loaded first, since each has code of its own for Windows.
"""

import asyncio
import errno
import fcntl
import importlib
import json
import os
import signal
import sys
import time
from pathlib import Path

MODULES = "fcntl grp pty pwd resource syslog termios tty uvloop"
ATTRIBUTES = {
    os: "O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK O_SYNC chown fchmod fchown fdatasync fork "
    "getegid geteuid getgid getuid killpg lockf pread pwrite statvfs sync sysconf uname",
    signal: "SIGALRM SIGHUP SIGKILL SIGPIPE SIGUSR1 alarm pthread_sigmask setitimer",
    time: "CLOCK_MONOTONIC clock_gettime clock_gettime_ns tzset",
}


class Proactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError


def refuse(event, arguments):
    opens_a_folder = event == "open" and not isinstance(arguments[0], int)
    if (opens_a_folder and Path(arguments[0]).is_dir()) or (
        event == "os.rename" and Path(arguments[1]).is_dir()
    ):
        raise PermissionError(errno.EACCES, "Access is denied")


def fsync(descriptor, real=os.fsync):
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    real(descriptor)


if __name__ == "__main__":
    importlib.import_module("gateway.cli.dealer")
    importlib.import_module("protocol").BusinessCalendar()
    for name in list(sys.modules):
        if name.partition(".")[0] in ("gateway", "feedhandler", "protocol"):
            del sys.modules[name]
    sys.modules.update(dict.fromkeys(MODULES.split()))
    for module, names in ATTRIBUTES.items():
        for name in names.split():
            vars(module).pop(name, None)
    sys.platform, os.fsync = "win32", fsync
    asyncio.ProactorEventLoop = asyncio.events.new_event_loop = Proactor
    sys.addaudithook(refuse)
    main = importlib.import_module("gateway.cli.dealer").main
    for words in json.loads(sys.argv[1]):
        main(words, standalone_mode=False)
