import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import ProtocolError, cusip_check_digit, is_valid_cusip


@pytest.mark.parametrize("cusip", ["037833100", "17275R102", "38259P508", "594918104", "68389X105"])
def test_real_cusips(cusip):
    assert cusip_check_digit(cusip[:8]) == cusip[8]
    assert [digit for digit in "0123456789" if is_valid_cusip(cusip[:8] + digit)] == [cusip[8]]


def test_private_placement_characters_count_36_to_38():
    # 1+4+3+8+5, then 72 gives 9, 37 gives 10 and 76 gives 13: 53 in all.
    assert cusip_check_digit("12345*@#") == "7"


@pytest.mark.parametrize("base", ["", "0378331", "037833100", "17275r10", "0378 310", "0378²310"])
def test_a_bad_base_is_refused(base):
    with pytest.raises(ProtocolError):
        cusip_check_digit(base)
    assert not is_valid_cusip(base + "0")


@given(st.text("0123456789", min_size=8, max_size=8), st.integers(0, 7), st.integers(1, 9))
def test_any_one_wrong_digit_is_caught(base, at, shift):
    wrong = base[:at] + str((int(base[at]) + shift) % 10) + base[at + 1 :]
    assert not is_valid_cusip(wrong + cusip_check_digit(base))
