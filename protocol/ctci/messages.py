"""What a firm sends: Trade Entry, Cancel and No/Was (section 3)."""

from msgspec import Struct
from msgspec.structs import astuple

from protocol.ctci import layouts
from protocol.ctci.envelope import Envelope, read_envelope, write_envelope
from protocol.ctci.errors import CtciError
from protocol.ctci.trade import TradeText


class Entry(Struct, frozen=True, omit_defaults=True, gc=False):
    """Function U: a trade, an as-of trade or a reversal."""

    trade: TradeText


class Cancel(Struct, frozen=True, omit_defaults=True, gc=False):
    """Function C."""

    reference: str
    control_number: str


class NoWas(Struct, frozen=True, omit_defaults=True, gc=False):
    """Function N. The reference and control number are those of the trade that is replaced."""

    reference: str
    control_number: str
    trade: TradeText


Text = Entry | Cancel | NoWas


class Message(Struct, frozen=True, omit_defaults=True, gc=False):
    text: Text
    sequence: int
    originator: str = ""
    branch: str = ""
    trailer: str = ""  # the whole last line, unless it is just the sequence number's four digits


# Each function's destination, and its number of lines.
_FUNCTIONS = {"U": ("BACT", 2), "C": ("BCER", 1), "N": ("BACT", 2)}


def decode_message(payload: bytes) -> Message:
    envelope = read_envelope(payload)
    trailer = "" if envelope.trailer == f"{envelope.sequence:04d}" else envelope.trailer
    text = read_text(envelope)
    return Message(text, envelope.sequence, envelope.originator, envelope.branch, trailer)


def read_text(envelope: Envelope) -> Text:
    lines, first = envelope.text, envelope.first_line
    function = lines[0][:1]
    if function not in _FUNCTIONS:
        raise CtciError("the function must be U, C or N", "INVALID FUNCTION CODE", first)
    destination, count = _FUNCTIONS[function]
    if envelope.destination != destination:  # section 2.1 gives this reason's words
        text = f"function {function} must be sent to OTHER {destination}"
        raise CtciError(text, "INVALID FORMAT", first - 2)
    if len(lines) < count or any(map(str.strip, lines[count:])):
        wanted = "two lines" if count == 2 else "one line"
        raise CtciError(f"function {function} takes {wanted} of text, then the trailer", line=first)
    if function == "C":
        return Cancel(*layouts.CANCEL.read(lines[0], first)[1:])
    second = layouts.SECOND_LINE.read(lines[1], first + 1)
    if function == "U":
        return Entry(TradeText(*layouts.ENTRY.read(lines[0], first)[1:], *second))
    _, reference, control_number, *values = layouts.NO_WAS.read(lines[0], first)
    return NoWas(reference, control_number, TradeText(*values, *second))


def encode_message(message: Message) -> bytes:
    text = message.text
    if isinstance(text, Cancel):
        lines = [layouts.CANCEL.write("C", text.reference, text.control_number)]
    else:
        values = astuple(text.trade)
        first, second = values[: layouts.FIRST_LINE_END], values[layouts.FIRST_LINE_END :]
        lines = [
            layouts.ENTRY.write("U", *first)
            if isinstance(text, Entry)
            else layouts.NO_WAS.write("N", text.reference, text.control_number, *first),
            layouts.SECOND_LINE.write(*second),
        ]
    destination, _ = _FUNCTIONS[lines[0][0]]
    return write_envelope(
        message.originator, message.branch, destination, lines, message.sequence, message.trailer
    )
