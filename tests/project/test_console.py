"""Everything prints in a legacy encoding, as on Windows when output is redirected."""

import io
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamdsl._runtime.console import SPELL_OUT, printable, verbatim

FORMULA = "|wᴴa(20°)|² ≤ λ1·‖xₙ‖"


def printed(encoding, *things, errors="strict"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        print(*things, end="", flush=True)
    return stream.buffer.getvalue().decode(encoding)


@printable
class Formula:
    def __str__(self):
        return FORMULA


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("utf-8", FORMULA),
        ("cp1252", "|w^H a(20°)|² <= lambda1·||x_n||"),
        ("ascii", "|w^H a(20 deg)|^2 <= lambda1*||x_n||"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelt_out(encoding, text):
    assert printed(encoding, Formula()) == text


def test_text_to_be_stored_keeps_its_symbols():
    class Storer:
        def __str__(self):
            with verbatim():
                return str(str(Formula()) == FORMULA)

    assert printed("ascii", Storer()) == "True"


@given(st.text(), st.sampled_from(["ascii", "cp1252", "cp437", "cp932", "utf-8"]))
def test_any_text_can_be_spelt_out_and_keeps_its_ascii(text, encoding):
    spelt = iter(text.encode(encoding, SPELL_OUT).decode(encoding))
    assert all(letter in spelt for letter in text if letter.isascii())
