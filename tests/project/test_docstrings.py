"""Every public name and method has a docstring that a user can work from."""

import dataclasses
import doctest
import functools
import inspect
import re

import pytest

import beamdsl as bd

NAMES = {name: getattr(bd, name) for name in bd.__all__ if name != "plot"}
NAMES |= {f"plot.{name}": getattr(bd.plot, name) for name in bd.plot.__all__}
PROPERTIES = (property, functools.cached_property)


def members(cls):
    """Its public methods and properties, with those that it has from our own base classes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("beamdsl.")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = getattr(cls, name)
        if inspect.isroutine(member) or isinstance(member, PROPERTIES):
            yield member


def docstring(thing):
    """A method may inherit its text. A class may not, and a dataclass's signature is no text."""
    if not inspect.isclass(thing):
        return inspect.getdoc(getattr(thing, "func", thing)) or ""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if text.startswith(f"{thing.__name__}(") else text


def parameters(thing):
    if isinstance(thing, PROPERTIES):
        return []
    try:
        names = inspect.signature(thing).parameters
    except ValueError:  # An exception that takes what the built-in ones do.
        return []
    return [name for name in names if name not in ("self", "cls") and name[0] != "_"]


def entries(text, heading):
    """The names that a NumPy-style section describes."""
    section = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text, re.S | re.M)
    heads = re.findall(r"^(\S.*?)(?: :.*)?\n +\S", section[1], re.M) if section else []
    return [name.strip(" *\\") for head in heads for name in head.split(",")]


def faults(thing, needs_example):
    text, taken = docstring(thing), parameters(thing)
    if not text:
        return ["no docstring"]
    listed = entries(text, "Parameters")
    # A result, such as a Solution, need not repeat the attributes of its public base classes.
    bases = [base for base in getattr(thing, "__mro__", ()) if base in NAMES.values()]
    described = listed + [name for base in bases for name in entries(docstring(base), "Attributes")]
    found = [f"{name} is not described" for name in taken if name not in described]
    found += [f"{name} is no parameter" for name in listed if name not in taken]
    if needs_example and not doctest.DocTestParser().get_examples(text):
        found.append("no example")
    return found


def test_every_public_name_has_a_full_docstring():
    found = [f"{name}: {fault}" for name, thing in NAMES.items() for fault in faults(thing, True)]
    assert not found, "\n".join(found)


def test_every_public_method_has_a_full_docstring():
    found = {
        f"{getattr(member, 'fget', getattr(member, 'func', member)).__qualname__}: {fault}"
        for cls in filter(inspect.isclass, NAMES.values())
        for member in members(cls)
        for fault in faults(member, False)
    }
    assert not found, "\n".join(sorted(found))


FULL = """Scale it.

Parameters
----------
gain, level : float
    In dB.

Examples
--------
>>> 1
1
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (FULL, []),
        (None, ["no docstring"]),
        (FULL.replace("gain, level", "gain"), ["level is not described"]),
        (FULL.replace("level", "level, old"), ["old is no parameter"]),
        (FULL.replace("    In dB.\n", ""), ["gain is not described", "level is not described"]),
        (FULL.partition("Examples")[0], ["no example"]),
    ],
    ids=["full", "generated", "missing", "stale", "bare", "no example"],
)
def test_each_kind_of_fault_is_seen(text, expected):
    parent = type("Parent", (), {"__doc__": FULL})
    fields, namespace = ["gain", "level"], {"__doc__": text}
    cls = dataclasses.make_dataclass("Gain", fields, bases=(parent,), namespace=namespace)
    assert faults(cls, True) == expected
