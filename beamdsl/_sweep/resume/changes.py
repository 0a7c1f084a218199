"""Record what a sweep is, and tell whether a file's results came from the same one."""

import inspect
import itertools
import json
import sys
import textwrap
import time
from functools import cached_property
from typing import Any

from beamdsl._errors import InputError, warn
from beamdsl._results.text import storable
from beamdsl._runtime.console import verbatim
from beamdsl._sweep.binding import Binding
from beamdsl._sweep.grid import Point, point_key, point_text
from beamdsl._sweep.metrics import LinkMetric
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.probe import first_trial, quietly
from beamdsl._sweep.resume.fingerprint import Fingerprinter, fingerprint
from beamdsl._value import Value

PYTHON = "{}.{}".format(*sys.version_info)
# A function is called at each point to record its values. These keep that from delaying the start.
_MAX_POINTS = 1000
_PROBING_SECONDS = 2.0

Record = dict[str, Any]


class ChangeDetector:
    """What tells one scene, method or metric from another.

    Every one is known by its code and all that the code uses. A function of the axes alone is
    also known by what it returns at each point, so its table of cases can grow.
    """

    def __init__(self, plan: Plan, binding: Binding, *, is_metric: bool = False) -> None:
        self._plan, self._binding = plan, binding
        walker = Fingerprinter()
        self._code = walker.digest(binding.target)
        self._digests: dict[str, str | None] = {}
        self._is_metric = is_metric
        self._example = self._build_example()
        self._example_digest = fingerprint(self._example)
        self._has_values = not is_metric and not binding.extras
        if self._example is not None and binding.is_function:
            self._check_repeatable()
        if walker.shares_a_generator:
            warn(
                f"A random generator from outside is used in {binding.role}, so trials may repeat "
                "its numbers, and cannot be replayed. Take a parameter named rng instead."
            )

    def _build_example(self) -> Any:
        trial = first_trial(self._plan)
        if self._is_metric:
            return None
        if self._binding is self._plan.scene:
            return quietly(lambda: trial.scene)
        return quietly(lambda: trial.method(self._binding))

    def _check_repeatable(self) -> None:
        if fingerprint(self._build_example()) == self._example_digest:
            return
        self._has_values = False
        if isinstance(self._example, Value):
            raise InputError(
                f"The function for {self._binding.role} gave two different answers for one trial, "
                "so its results could not be repeated. Give it a parameter named rng, and draw "
                "every random number from that."
            )

    def _digest_at(self, point: Point) -> str | None:
        if (key := point_key(point)) not in self._digests:
            value = quietly(lambda: self._binding.call(dict(point)))
            self._digests[key] = None if value is None else fingerprint(value)
        return self._digests[key]

    @cached_property
    def _declared(self) -> tuple[dict[str, str | None], bool]:
        """The digests at the sweep's own points, and whether that is all of those points."""
        if not self._has_values:
            return {}, False
        points = iter(self._plan.grid.points(self._binding.axes))
        digests, deadline = {}, time.monotonic() + _PROBING_SECONDS
        for point in itertools.islice(points, _MAX_POINTS):
            digests[point_key(point)] = self._digest_at(point)
            if time.monotonic() > deadline:
                break
        return digests, next(points, None) is None

    def matches(self, stored: Record) -> bool:
        declared, agreed, lost = self._declared[0], False, False
        for key, digest in stored["values"].items() if self._has_values else ():
            point = json.loads(key)
            if set(point) != set(self._binding.axes):
                return False
            if (now := self._digest_at(point)) is None:
                lost |= key in declared
            elif now != digest:
                return False
            else:
                agreed = True
        return self._code in stored["code"] or (stored["all_values"] and agreed and not lost)

    def record(self, stored: Record | None) -> Record:
        """What to store, given the record that it `matches` if there is one."""
        stored = stored or {"code": [], "values": {}, "all_values": True}
        digests, complete = self._declared
        known = stored["code"] if self._code in stored["code"] else [self._code]
        # A function may change what it uses, a cache say. It is still the same function.
        now = fingerprint(self._binding.target)
        record = {"code": list(dict.fromkeys([*known, now])), "values": {}, "all_values": False}
        if now == self._code or fingerprint(self._build_example()) == self._example_digest:
            record["values"] = stored["values"] | {k: each for k, each in digests.items() if each}
            record["all_values"] = stored["all_values"] and complete
        return record

    @cached_property
    def description(self) -> str:
        """The printed value, or the function's source and the first value that it gives."""
        binding, example = self._binding, quietly(lambda: _printed(self._example))
        if isinstance(binding.target, LinkMetric):
            return _printed(binding.target)
        if not binding.is_function:
            return storable(example or type(binding.target).__name__)
        source = quietly(lambda: textwrap.dedent(inspect.getsource(binding.target)).strip())
        name = getattr(binding.target, "__name__", type(binding.target).__name__)
        lines = [source or f"{name}({', '.join(binding.parameters)})"]
        if self._example is not None:
            first = {name: self._plan.grid.axes[name][0] for name in binding.axes}
            lines.append(f"At {point_text({**first, 'trial': 0})}: {example}")
        return storable("\n".join(lines))


def _printed(value: Any) -> str:
    cls = type(value)
    if cls.__str__ is object.__str__ and cls.__repr__ is object.__repr__:  # Just an address.
        settings = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[:1] != "_"}
        return f"{cls.__name__}({textwrap.shorten(point_text(settings), 500)})"
    with verbatim():
        return str(value)
