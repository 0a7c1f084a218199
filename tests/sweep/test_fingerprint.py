import dataclasses
import importlib
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamdsl as bd
from beamdsl._sweep.fingerprint import Fingerprinter, fingerprint

SOURCE = """
import dataclasses, functools, logging, pathlib, threading
import numba
import numpy as np
import beamdsl as bd

TABLE = np.zeros(5000)
TABLE[2500] = 11
NAMES = {"left", "right", "up", "down"}
UNUSED = 99
LOCK, LOG = threading.Lock(), logging.getLogger("mine")

@functools.cache
def cached(value):
    return value + 12

@numba.njit
def kernel(value):
    return value * 13

@np.errstate(all="ignore")
def decorated():
    return 14

def recursive(n):
    return recursive(n - 1) if n else 15

class Base:
    LEVEL = 16
    def scale(self):
        return 17

@dataclasses.dataclass
class Filter(Base):
    step: float = 18
    @functools.cached_property
    def taps(self):
        return 19

def make(gain):
    helper = functools.partial(np.full, fill_value=20)
    def method(x, order=21, *, depth=22):
        '''What it does.'''
        with LOCK:
            LOG.debug("solving", exc_info=False)
        try:
            x = x.lower()
            x = x.strip()
        except AttributeError:
            pass
        if x in {"a", "b", "c"} or x in NAMES:
            return [cached(each) + 23 for each in TABLE], kernel, decorated, recursive
        return gain, helper, FILTER.scale(), np.sin(x), MODEL, (lambda: 24)
    return method

FILTER = Filter(25)
MODEL = bd.trace_norm().subject_to(bd.Nulls(26))
target = make(27)
"""


def defined(source):
    scope = {"__name__": "notebook"}
    exec(compile(source, "<cell>", "exec"), scope)
    return scope


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((str(number), "77") for number in range(11, 28)),
        ("np.sin", "np.cos"),
        ("np.full", "np.full_like"),
        ('"up"', '"on"'),
        ('"b"', '"z"'),
        (" or ", " and "),
        ("exc_info", "stack_info"),
        ("try:\n            x = x.lower()", "x = x.lower()\n        try:"),
    ],
)
def test_every_edit_that_can_matter_is_seen(old, new):
    edited = SOURCE.replace("2500", "4000").replace(old, new)
    original = SOURCE.replace("2500", "4000")
    assert edited != original
    assert fingerprint(defined(edited)["target"]) != fingerprint(defined(original)["target"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\ndef ", "\n# A comment.\n\n\ndef "),
        ("What it does.", "Other words."),
        ("gain, helper, ", "gain, \\\n helper, \\\n"),
        ("import numpy as np", "np = __import__('numpy')"),
        ("UNUSED = 99", "UNUSED = 0"),
        ("make(27)", "make(27.0)"),
        ("target = ", "cached(1), FILTER.taps, __import__('copy').deepcopy(FILTER)\ntarget = "),
    ],
)
def test_layout_and_caches_are_not_edits(old, new):
    assert old in SOURCE
    edited = SOURCE.replace(old, new)
    assert fingerprint(defined(edited)["target"]) == fingerprint(defined(SOURCE)["target"])


@pytest.mark.slow
def test_fingerprints_are_the_same_in_other_processes(python):
    imports = "from beamdsl._sweep.fingerprint import fingerprint"
    script = f"{SOURCE}{imports}\nprint(fingerprint(target))"
    printed = {python(script, PYTHONHASHSEED=seed).stdout.strip() for seed in "12"}
    assert printed == {fingerprint(defined(SOURCE)["target"])}


@pytest.mark.parametrize(
    "source",
    [
        "import my_helpers\ndef target(): return my_helpers.used()",
        "def target():\n from my_helpers import used\n return used()",
    ],
)
def test_the_users_own_modules_are_followed(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for used, unused in [(1, 1), (1, 2), (2, 2)]:
        helpers = f"def used(): return {used}\ndef unused(): return {unused}"
        (tmp_path / "my_helpers.py").write_text(helpers, "utf-8")
        importlib.invalidate_caches()
        found.append(fingerprint(defined(source)["target"]))
        del sys.modules["my_helpers"]
    assert found[0] == found[1] != found[2]


def test_libraries_are_named_and_not_followed():
    walker = Fingerprinter()
    walker.digest(defined(SOURCE + "def build(): return bd.ULA(np.size(TABLE))")["build"])
    assert walker.user_modules == set()


def test_values_are_known_by_content_and_not_by_what_they_have_cached():
    positions = np.arange(100.0)
    scene = bd.Scene(bd.Array(positions), bd.QPSK(20))
    before = fingerprint(scene)
    assert scene.optimal_sinr_db > 0
    assert fingerprint(scene) == fingerprint(pickle.loads(pickle.dumps(scene))) == before
    positions[50] += 1e-12
    assert fingerprint(dataclasses.replace(scene, array=bd.Array(positions))) != before


@pytest.mark.parametrize(
    ("base", "arguments", "released"),
    [
        (bd.Scene, (bd.ULA(4), bd.QPSK(20)), "d5af302fcd261ff5fe74d25f"),
        (bd.QPSK, (20,), "2ad8f20a5b7b92e20144e965"),
        (bd.ConstantModulus, (2,), "5666429580fe74a6e0b3b1df"),
    ],
)
def test_a_users_subclass_has_the_digest_that_release_0_1_gave_it(base, arguments, released):
    subclass = type("Mine", (base,), {"__module__": "notebook"})
    assert fingerprint(subclass(*arguments)) == released


VALUES = st.recursive(
    st.none() | st.integers(-2, 2) | st.text("a,\n'#", max_size=2),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)


@given(VALUES, VALUES)
def test_nested_values_share_a_fingerprint_only_if_equal(first, second):
    assert (fingerprint(first) == fingerprint(second)) == (first == second)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="Bytecode differs between versions.")
@pytest.mark.parametrize(
    ("base", "arguments", "released"),
    [
        (bd.ConstantModulus, (), "588b0077a7a506108f1356fd"),
        (bd.Scene, (bd.ULA(2), bd.QPSK(0)), "98669de682d5d4c7761afcc1"),
        (bd.QPSK, (10,), "38583f898c15698274f4d74d"),
    ],
)
def test_a_users_dataclass_has_the_digest_that_release_0_1_gave_it(base, arguments, released):
    members = {"__module__": "notebook", "__annotations__": {"extra": int}, "extra": 3}
    subclass = dataclasses.dataclass(frozen=True)(type("Mine", (base,), members))
    assert fingerprint(subclass(*arguments)) == released
    assert fingerprint(subclass(*arguments, extra=4)) != released
