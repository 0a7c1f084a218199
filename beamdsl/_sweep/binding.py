"""A scene, method or metric as it was declared: a ready value, or a function of named things."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from beamdsl._checks import suggestion
from beamdsl._errors import InputError

_Parameter = inspect.Parameter
_EMPTY = _Parameter.empty


@dataclass(frozen=True)
class Binding:
    role: str  # How messages name it, such as "the method 'blind'".
    target: Any
    is_function: bool = False
    axes: tuple[str, ...] = ()
    extras: tuple[str, ...] = ()  # What it asks for besides axes, such as rng.
    positional: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()

    def arguments(self, point: Mapping[str, Any], extra: Callable[[str], Any]) -> dict[str, Any]:
        try:
            chosen = {name: point[name] for name in self.axes}
        except KeyError as error:
            raise InputError(f"Give {error.args[0]}=... too: {self.role} needs it.") from None
        return chosen | {name: extra(name) for name in self.extras}

    def call(self, arguments: dict[str, Any]) -> Any:
        if not self.is_function:
            return self.target
        return self.target(*[arguments.pop(name) for name in self.positional], **arguments)


def bind(role: str, function: Any, axes: Collection[str], offered: Collection[str]) -> Binding:
    """Match the parameters of `function` with the `axes` and with what else is `offered`."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"Cannot read the parameters of {role}. Wrap it in a lambda.") from None
    starred = (_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD)
    named = {name: each for name, each in parameters.items() if each.kind not in starred}
    # `signals` came later than the rest, so an axis or a default of that name keeps its meaning.
    if "signals" in named and ("signals" in axes or named["signals"].default is not _EMPTY):
        offered = [name for name in offered if name != "signals"]
    for name, parameter in named.items():
        if name in axes and name in offered:
            raise InputError(
                f"The parameter {name!r} of {role} could be the axis {name!r} or the trial's own "
                f"{name}. Rename the axis."
            )
        if name not in axes and name not in offered and parameter.default is _EMPTY:
            raise InputError(
                f"The parameter {name!r} of {role} is not an axis ({', '.join(axes)}), nor one of "
                f"{', '.join(offered)}.{suggestion(name, [*axes, *offered])}"
            )
    takes_all = any(each.kind is _Parameter.VAR_KEYWORD for each in parameters.values())
    wanted = tuple(name for name in axes if takes_all or name in named)
    extras = tuple(name for name in offered if name in named)
    by_position = [name for name, each in named.items() if each.kind is _Parameter.POSITIONAL_ONLY]
    given = tuple(name for name in by_position if name in wanted + extras)
    if list(given) != by_position[: len(given)]:
        raise InputError(f"Remove the / from the parameters of {role}: they are filled by name.")
    return Binding(role, function, True, wanted, extras, given, tuple(named))
