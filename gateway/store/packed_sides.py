"""A side's record is JSON text until its reports are archived, and is then kept compressed.

Most of so short a record is its field names, which zlib can drop only if it is given them first.
"""

import zlib

import msgspec

from gateway.core.records import Side

# Stored records cannot be read without these very bytes, so they can never change.
_DICTIONARY = (
    b'"kind":"idro""kind":"qsr target""kind":"syndicate target","status":"UNSA","status":"QUES",'
    b'"codes":["Q"N9"],"cancelled":true,"dk_reason":"","purged_on":"","stage":"purged","key":'
    b'"purged|","stage":"cancelled","special_condition":"M","weighted_price":true,"yield_":"",'
    b'"narrative_yield":"","concession":"","contra_capacity":"AGEN","commission":"",'
    b'"transaction_type":"TRLK","stage":"disposed","due_on":"20","stage":"matched",'
    b'{"id":20,"kind":"bilateral","trade_id":20,"xref_scope":"participant ","account":"'
    b'","street":{"contra_participant":"","contra_dealer":"","money":"","accrued_interest":"'
    b'","regulatory_price":""}},"status":"SATI","comparison":{"tid":,"submitted_on":"20'
    b'","stage":"settled","match_number":,"partner_id":20,"advised":[""]}}'
    b'{"id":20,"kind":"customer","trade_id":20,"xref_scope":"dealer ","account":"","sender":"'
    b'","received_at":1,"terms":{"xref":"","participant":"","dealer":"","submitter":"'
    b'","transaction_type":"CASH","dealer_sells":true,"capacity":"PRIN","cusip":"","traded":"20'
    b'","settlement_date":"20","par":"000","price":""},"status":"SATI"}'
)
_WINDOW_BITS, _MEMORY_LEVEL = 11, 3  # small, since each record sets them up anew
_PACKED = b"\x38"  # zlib's first byte, for that window
_SIDE = msgspec.json.Decoder(Side)


def pack(body: str) -> bytes:
    packer = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=_MEMORY_LEVEL, zdict=_DICTIONARY)
    return packer.compress(body.encode()) + packer.flush()


def decode_side(body: str | bytes) -> Side:
    """Raises `msgspec.DecodeError`, whichever way the record is kept."""
    if isinstance(body, bytes) and body.startswith(_PACKED):
        unpacker = zlib.decompressobj(_WINDOW_BITS, _DICTIONARY)
        try:
            body = unpacker.decompress(body)
        except zlib.error as error:
            raise msgspec.DecodeError(str(error)) from None
        if not unpacker.eof:
            raise msgspec.DecodeError("it is cut short")
    return _SIDE.decode(body)
