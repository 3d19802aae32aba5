"""The file that a client's output goes to."""

from pathlib import Path

from gateway.base.errors import GatewayError

MAX_OUTPUT_BYTES = 64 * 2**20  # some fifty times a whole run's trades; the rest is not read


class OutputFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._earlier = b""
        self.per_process: list[bytes] = []  # what each process of the client wrote
        if path.exists() and not (path.is_file() and path.stat().st_size == 0):
            raise GatewayError(f"{path} is not an empty file: remove it, or name a new one.")

    def read(self) -> bytes:
        """Return what the present process has written, whether it appended or began afresh."""
        try:
            with self._path.open("rb") as file:
                return file.read(MAX_OUTPUT_BYTES).removeprefix(self._earlier)
        except FileNotFoundError:
            return b""

    def end_process(self) -> None:
        self.per_process.append(self.read())
        self._earlier = b""
        self._earlier = self.read()
