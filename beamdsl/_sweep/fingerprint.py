"""Digest a value or a function, with all that it uses, the same way in every process.

A user's own code may be edited, so it is followed wherever it leads. Installed libraries, beamdsl
included, are known only by name. A function is read from its bytecode, because its source may be
missing, or may have been edited since the function was made.

Stored sweeps hold these digests, so the digest of a given value can never change.
"""

import bisect
import contextlib
import copy
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import random
import re
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from beamdsl._specs.algebra import Objective
from beamdsl._value import Value

_MAX_DEPTH = 150  # Well within Python's own limit on recursion.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# A user's subclass of a built-in class is digested by all its state, defaults included. So the
# fields that these classes gained after release 0.1.0 are left out while at their defaults.
_LATER_FIELDS = {
    "beamdsl.ConstantModulus": ("p", "q"),
    "beamdsl.Scene": ("presumed",),
    "beamdsl.Source": ("signature", "spread"),
}
_LATER_DEFAULTS = ("azimuth",)  # These fields of those classes had no default then.
_LIBRARY_FOLDERS = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (
        str(Path(__file__).parent.parent),  # beamdsl itself, wherever it is installed.
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)

_PADDING = {"NOP", "EXTENDED_ARG", "RESUME", "CACHE", "NOT_TAKEN", "PUSH_NULL"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_CLASS_LINE_NUMBER = ("STORE_NAME", "__firstlineno__")

Operation = tuple[str, Any]


def fingerprint(value: Any) -> str:
    return Fingerprinter().digest(value)


@functools.cache
def is_user_file(filename: str) -> bool:
    """Notebook cells and the prompt, which have made-up names, count as the user's."""
    if filename.startswith("<"):
        return not filename.startswith("<frozen")
    path = os.path.join(os.path.realpath(filename), "")  # It may be a package's own folder.
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return not installed and not path.startswith(_LIBRARY_FOLDERS)


def is_user_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":  # Spec files are run, not imported.
        return True
    files = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return any(file and is_user_file(file) for file in files)


def _operations(code: CodeType) -> list[Operation]:
    """Each operation with its argument, without what depends on how the source was laid out.

    So padding is dropped, and a jump's target is counted in operations rather than in bytes.
    """
    listed: list[tuple[int, str, Any, bool]] = []
    for each in dis.get_instructions(code):
        # The compiler picks among these forms by what surrounds the function.
        name = each.opname.replace("_BORROW", "").replace("LOAD_METHOD", "LOAD_ATTR")
        if (name, each.argval) == _CLASS_LINE_NUMBER:
            listed.pop()
        elif len(fused := re.findall("(?:LOAD|STORE)_FAST", name)) == 2:
            # The compiler fuses two such operations only if they are on one line, so split them.
            listed += [(each.offset, *pair, False) for pair in zip(fused, each.argval, strict=True)]
        elif each.opcode in dis.hasconst:  # Python 3.11 gives KW_NAMES no argval.
            listed.append((each.offset, name, code.co_consts[each.arg or 0], False))
        elif name not in _PADDING:
            listed.append((each.offset, name, each.argval, each.opcode in _JUMPS))
    offsets = [offset for offset, *_ in listed]
    place = functools.partial(bisect.bisect_left, offsets)
    operations = [(name, place(to) if jumps else to) for _, name, to, jumps in listed]
    handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    guarded = {
        at: place(handler.target)
        for handler in handlers
        for at in range(place(handler.start), place(handler.end))
    }
    return [*operations, ("EXCEPT", guarded)]


def _nested_operations(code: CodeType) -> Iterator[Operation]:
    for name, argument in _operations(code):
        if isinstance(argument, CodeType):
            yield from _nested_operations(argument)
        else:
            yield name, argument


def _names_used(code: CodeType) -> tuple[list[str], list[str], list[str]]:
    """The globals, the attributes and the imports that `code` and the code inside it name."""
    found = list(_nested_operations(code))

    def arguments_of(*operations: str) -> list[str]:
        return sorted({argument for name, argument in found if name in operations})

    return (
        arguments_of("LOAD_GLOBAL", "LOAD_NAME"),
        arguments_of("LOAD_ATTR", "IMPORT_FROM"),
        arguments_of("IMPORT_NAME"),
    )


def _atom(value: Any) -> str | None:
    """The text of a value that has no parts. Equal numbers have the same text."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if type(value) is complex and value.imag == 0:
        value = value.real
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is int:
        return hex(value)
    plain = type(value) in (bool, float, complex, str, bytes)
    return ascii(value) if plain or value is None or value is Ellipsis else None


def _library_name(thing: Any) -> str:
    """The package and the name, without the private modules between them, which may move."""
    package = str(getattr(thing, "__module__", None) or "").partition(".")[0]
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", "")
    if package == "beamdsl":
        return f"{package}.{name}"
    modules = str(getattr(thing, "__module__", "")).split(".")
    return ".".join([*(part for part in modules if not part.startswith("_")), name])


def _closure_values(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not yet assigned.
            yield cell.cell_contents


def _imported_user_module(name: str, package: str | None) -> ModuleType | None:
    """The user's module that an import inside a function would bring in."""
    for full_name in [name, *([f"{package}.{name}".rstrip(".")] if package else [])]:
        with contextlib.suppress(Exception):
            spec = importlib.util.find_spec(full_name.partition(".")[0])
            places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
            if any(place and os.path.exists(place) and is_user_file(place) for place in places):
                return importlib.import_module(full_name)
    return None


def _later_fields(cls: type) -> dict[str, type]:
    """The fields that a class has inherited since release 0.1.0, and the base that has each."""
    return {
        name: base for base in cls.__mro__ for name in _LATER_FIELDS.get(_library_name(base), ())
    }


def _is_generated(cls: type, name: str) -> bool:
    """Whether `dataclass` wrote this method, from the list of all the class's fields."""
    method = vars(cls)[name]
    if not (name.startswith("__") and isinstance(method, FunctionType)):
        return False
    return inspect.unwrap(method).__code__.co_qualname.startswith("__create_fn__")


def _without_later_fields(cls: Any) -> type | None:
    """If a user's dataclass has inherited later fields, one with the methods that it had before."""
    if "__dataclass_params__" not in vars(cls):
        return None
    later = _later_fields(cls).keys() - inspect.get_annotations(cls).keys()
    if not later:
        return None
    fields = [
        copy.copy(each) for name, each in cls.__dataclass_fields__.items() if name not in later
    ]
    for each in fields:
        if each.name in _LATER_DEFAULTS and each.default is None and each.name not in vars(cls):
            each.default = dataclasses.MISSING
    namespace = {"__module__": cls.__module__, "__annotations__": {f.name: f.type for f in fields}}
    namespace |= {each.name: each for each in fields}
    if hasattr(cls, "__post_init__"):
        namespace["__post_init__"] = cls.__post_init__
    options = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
    chosen = {name: getattr(cls.__dataclass_params__, name) for name in options}
    return dataclasses.dataclass(**chosen)(type(cls.__name__, (), namespace))


class Fingerprinter:
    """Makes digests, and notes the user's modules and the random generators that it meets."""

    def __init__(self) -> None:
        self.user_modules: set[str] = set()
        self.shares_a_generator = False
        self._depth = 0
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if (text := _atom(value)) is not None:
            return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        self._seen[id(value)] = value, "cycle"  # Holding the value keeps its id from being reused.
        total = hashlib.blake2b(digest_size=12)
        self._depth += 1
        for part in self._parts(value) if self._depth < _MAX_DEPTH else [type(value).__name__]:
            total.update((_atom(part) or "#" + self.digest(part)).encode() + b"\n")
        self._depth -= 1
        self._seen[id(value)] = value, total.hexdigest()
        return total.hexdigest()

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind in (tuple, list):
            return ["sequence", *value]
        if kind is dict:
            return ["dict", *value.items()]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            if value.dtype.hasobject:
                return ["array", value.tolist()]
            content = hashlib.blake2b(value.tobytes()).hexdigest()
            return ["array", str(value.dtype), value.shape, content]
        if isinstance(value, CodeType):
            return ["code", value.co_varnames, value.co_argcount, _operations(value)]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        return self._wrapper(value) or self._instance(value)

    def _wrapper(self, value: Any) -> list[Any] | None:
        """The parts of a value that only wraps another, or None if it is no such thing."""
        if isinstance(value, MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, BuiltinFunctionType):
            owner = None if isinstance(value.__self__, ModuleType) else value.__self__
            return ["builtin", _library_name(value), owner]
        if isinstance(value, functools.partial):
            return ["partial", value.func, value.args, dict(sorted(value.keywords.items()))]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, functools.cached_property):
            return ["property", value.func]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        if isinstance(value, enum.Enum):
            return [type(value).__name__, value.name, value.value]
        # A cache or a Numba kernel holds state that says nothing of what it computes.
        is_decorator = callable(value) and not is_user_module(type(value).__module__)
        inner = getattr(value, "__wrapped__", None) if is_decorator else None
        return None if inner is None else [type(value), inner]

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if not is_user_file(function.__code__.co_filename):
            if is_user_module(function.__module__):  # A library's decorator on the user's function.
                yield from [function.__code__.co_name, vars(function), *_closure_values(function)]
            elif "<locals>" in function.__qualname__:
                yield from [_library_name(function), *_closure_values(function)]
            else:
                yield from ["library", _library_name(function)]
            return
        self._note_module(function.__module__)
        yield from ["function", function.__code__, function.__defaults__, function.__kwdefaults__]
        yield vars(function)
        global_names, attributes, imports = _names_used(function.__code__)
        scope = function.__globals__
        used = [scope[name] for name in global_names if name in scope and name != "__file__"]
        used += [_imported_user_module(name, scope.get("__package__")) for name in imports]
        for value in [*_closure_values(function), *(function.__defaults__ or ()), *used]:
            self.shares_a_generator |= isinstance(value, _GENERATORS)
            yield value
            yield from self._module_members(value, attributes, set())

    def _module_members(self, module: Any, names: list[str], seen: set[str]) -> Iterator[Any]:
        if not isinstance(module, ModuleType) or module.__name__ in seen:
            return
        seen.add(module.__name__)
        if is_user_module(module.__name__):
            self._note_module(module.__name__)
            for name in filter(vars(module).__contains__, names):
                yield name, vars(module)[name]
                yield from self._module_members(vars(module)[name], names, seen)

    def _class(self, cls: type) -> list[Any]:
        if not is_user_module(cls.__module__):
            return ["library", _library_name(cls)]
        self._note_module(cls.__module__)
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if name != "_abc_impl"
            and (not name.startswith("__") or isinstance(member, FunctionType))
            and not inspect.ismemberdescriptor(member)
        }
        # A value's class is given a copy of the == that it inherits, and releases gave a term this.
        if members.get("__eq__") is Objective.__eq__:
            members["__eq__"] = Value.__eq__
        if (earlier := _without_later_fields(cls)) is not None:
            self._seen[id(earlier)] = earlier, "cycle"  # Its methods name it as the class's do.
            members |= {name: vars(earlier)[name] for name in members if _is_generated(cls, name)}
        return ["class", cls.__bases__, members]

    def _instance(self, value: Any) -> list[Any]:
        cls = type(value)
        is_users = is_user_module(cls.__module__)
        if dataclasses.is_dataclass(cls) and not is_users:
            return [cls, self._chosen_fields(value)]
        if isinstance(value, Mapping) and not is_users and not isinstance(value, dict):
            return [cls, *value.items()]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # A lock, a file or the like.
            return [cls, getattr(value, "__dict__", None) if is_users else None]
        if isinstance(reduced, str):
            return [cls, reduced]
        build, arguments, state, items, pairs = [*reduced, None, None, None][:5]
        if isinstance(state, dict) and all(isinstance(name, str) for name in state):
            state = {
                name: state[name]
                for name in sorted(state)
                if not isinstance(getattr(cls, name, None), functools.cached_property)
                and not self._is_later_default(cls, name, state[name])
            }
        return [cls, build, arguments, state, list(items or ()), list(pairs or ())]

    def _is_later_default(self, cls: type, name: str, item: Any) -> bool:
        base = _later_fields(cls).get(name)
        default = getattr(base, name, dataclasses.MISSING)
        return base is not None and self.digest(item) == self.digest(default)

    def _chosen_fields(self, value: Any) -> dict[str, Any]:
        """Fields at their defaults are left out, so that a later release may add more."""
        chosen = {}
        for field in sorted(dataclasses.fields(value), key=lambda field: field.name):
            if field.compare:
                item, default = getattr(value, field.name), field.default
                if default is dataclasses.MISSING or self.digest(item) != self.digest(default):
                    chosen[field.name] = item
        return chosen

    def _note_module(self, name: str) -> None:
        if name != "__main__" and name in sys.modules and is_user_module(name):
            self.user_modules.add(name)
