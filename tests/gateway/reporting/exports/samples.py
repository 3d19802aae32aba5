import simplefix

from gateway.reference.raw import Notices
from gateway.reference.table import parse_table
from gateway.reporting.exports.map_file import CORPORATE, MUNICIPAL, read_map
from gateway.reporting.exports.opening import open_export

CUSIP = "93974DUH9"
FIRM = 'dealer = { value = "ABCD" }\nparticipant = { value = 1563 }\n'
OWN = "54=2 37=O1 453=2 448=ABCD 447=C 452=1 448=1563 447=H 452=4 528=P"
TRADE = f"571=A1 487=0 570=N 48={CUSIP} 22=1 32=25000 31=99.5 75=20260302 60=20260302-14:25:00.250"


def fix(changes="", sides=(OWN,), kind="AE"):
    """A message from an independent encoder. `changes` is tag=value pairs; no value deletes one."""
    message = simplefix.FixMessage()
    message.append_pair(8, "FIX.4.4")
    message.append_pair(35, kind)
    given = f"49=OMS 56=ABCD 34=1 {TRADE} 64=20260303 {changes} 552={len(sides)}"
    pairs = [*dict(pair.split("=") for pair in given.split()).items()]
    for tag, value in pairs + [pair.split("=") for side in sides for pair in side.split()]:
        if value:
            message.append_pair(tag, value)
    return message.encode()


def read(folder, content, toml=None, corporate=False, notices=None):
    """Return each row's values as text, or its faults."""
    path, map_path = folder / "export", folder / "map.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    map_path.write_text(toml or "", "utf-8")
    notices = notices or Notices()
    with open_export(path, None if toml is None else read_map(map_path), notices) as table:
        return [
            "\n".join(map(str, row.faults)) or {name: str(v) for name, v in row.values.items()}
            for row in parse_table(table, CORPORATE if corporate else MUNICIPAL, notices)
        ]
