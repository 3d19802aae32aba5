"""Damages each block of each file of a store in turn, and classes what its user then meets."""

import random
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from feedhandler.support.errors import FeedHandlerError
from gateway.base.errors import GatewayError
from tests.damage.stores import KINDS, Refused

BLOCK = 4096
SAME, REFUSED = "same as undamaged", "refused by name"
_NAMES = re.compile(r"trades\.db|spool|watch\.db|gateway\.db|store|data/files/")


class Fault(NamedTuple):
    file: str
    harm: str
    block: int

    def inflict(self, folder: Path) -> None:
        path, chance = folder / self.file, random.Random(str(self))
        content, start = bytearray(path.read_bytes()), self.block * BLOCK
        block = content[start : start + BLOCK]
        match self.harm:
            case "zero":
                content[start : start + BLOCK] = bytes(len(block))
            case "noise":
                content[start : start + BLOCK] = chance.randbytes(len(block))
            case "digit":
                digits = [found.start() for found in re.finditer(rb"\d", block)]
                content[start + chance.choice(digits or range(len(block)))] ^= 1
            case "cut":
                del content[start + chance.choice((0, chance.randrange(len(block)))) :]
            case "delete":
                path.unlink()
                return
        path.write_bytes(content)


def copy(source: Path, target: Path) -> None:
    """In another process, since closing a database's file here would drop its locks."""
    subprocess.run(["cp", "-R", source, target], check=True)


class Sweep:
    def __init__(self, kind: str, folder: Path) -> None:
        self._kind, self._work = KINDS[kind], folder / "work"
        self.models = {"stopped": folder / "stopped", "killed": folder / "killed"}
        (stopped := self.models["stopped"]).mkdir(parents=True)
        self._kind.make(stopped, lambda: copy(stopped, self.models["killed"]))
        self._expected: dict[tuple[str, bool], list[object]] = {}

    def faults(self, ending: str) -> Iterator[Fault]:
        model = self.models[ending]
        for path in sorted(filter(Path.is_file, model.glob(self._kind.files))):
            name = path.relative_to(model).as_posix()
            yield Fault(name, "delete", 0)
            for block in range(-(-path.stat().st_size // BLOCK)):
                yield from (Fault(name, harm, block) for harm in ("zero", "noise", "digit", "cut"))

    def fresh(self, ending: str) -> Path:
        shutil.rmtree(self._work, ignore_errors=True)
        return Path(shutil.copytree(self.models[ending], self._work))

    def outcome(self, ending: str, fault: Fault | None, *, writes_first: bool = False) -> str:
        """The worst of the steps' outcomes. A refusal must not let a later step go wrong."""
        steps = self._kind.steps[:: -1 if writes_first else 1]
        for order in {(ending, False), (ending, writes_first)} - self._expected.keys():
            folder, way = self.fresh(ending), -1 if order[1] else 1
            self._expected[order] = [step(folder) for step in self._kind.steps[::way]]
        folder, outcome = self.fresh(ending), SAME
        if fault:
            fault.inflict(folder)
        before = self._expected[ending, False]  # what a reader finds if the writer was refused
        for step, expected in zip(steps, self._expected[ending, writes_first], strict=True):
            try:
                found = step(folder)
            except (Refused, GatewayError, FeedHandlerError) as error:
                if not _NAMES.search(str(error)):
                    return f"refused without a name in {step.__name__}: {error}"
                outcome = REFUSED
            except Exception as error:
                return f"traceback in {step.__name__}: {error!r}"
            else:
                if found != expected and not (outcome == REFUSED and found in before):
                    return f"silently wrong in {step.__name__}"
        return outcome
