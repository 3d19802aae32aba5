from contextlib import closing

from feedhandler.transport.download import Spool


def test_a_download_is_read_without_its_byte_order_marks():
    with closing(Spool()) as spool:
        spool.write(b"\xef\xbb\xbf1=O,2=0,3=060000\r\n\xef\xbb\xbf1=C,2=1,3=210000")
        spool.rewind()
        assert spool.read_lines() + spool.read_lines() == [b"1=O,2=0,3=060000", b"1=C,2=1,3=210000"]
