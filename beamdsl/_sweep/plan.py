"""Check the declaration of a sweep, and hold it in the form that workers are sent."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamdsl._checks import Real, real_array, whole_number
from beamdsl._errors import InputError
from beamdsl._results import schema
from beamdsl._results.text import suggestion
from beamdsl._sweep.binding import Binding, bind
from beamdsl._sweep.grid import Grid, check_name, check_text, make_grid

_FOR_SCENES = ("rng", "trial")
_FOR_METHODS = ("x", "array", "scene", *_FOR_SCENES)
_FOR_METRICS = ("solution", "weights", *_FOR_METHODS)
_UNITS_BY_ENDING = {"db": "dB", "deg": "degree", "seconds": "s", "samples": "1", "sensors": "1"}


@dataclass(frozen=True)
class Plan:
    grid: Grid
    seed: int
    scene: Binding
    methods: dict[str, Binding]
    metrics: dict[str, Binding]
    keep: tuple[str, ...]
    units: dict[str, str]
    azimuths: Real | None

    @property
    def bindings(self) -> list[Binding]:
        return [self.scene, *self.methods.values(), *self.metrics.values()]

    def units_of(self, name: str) -> str | None:
        return self.units.get(name, _UNITS_BY_ENDING.get(name.rpartition("_")[2].lower()))

    def columns(self) -> dict[str, schema.Column]:
        columns = dict(schema.ALWAYS)
        for kept in self.keep:
            columns |= schema.KEPT[kept]
        return columns | {name: schema.Column(name, self.units_of(name)) for name in self.metrics}


def is_scene(value: Any) -> bool:
    needed = ("array", "simulate", "sinr_db")
    return not isinstance(value, type) and all(hasattr(value, name) for name in needed)


def is_method(value: Any) -> bool:
    return not isinstance(value, type) and callable(getattr(value, "solve", None))


def _scene_binding(scene: Any, grid: Grid) -> Binding:
    if is_scene(scene):
        return Binding("the scene", scene)
    if callable(scene):
        return bind("the scene", scene, grid.axes, _FOR_SCENES)
    raise InputError(
        f"scene must be a Scene, or a function that returns one, not {reprlib.repr(scene)}."
    )


def _method_binding(label: str, method: Any, grid: Grid) -> Binding:
    role = f"the method {label!r}"
    if is_method(method):
        return Binding(role, method)
    if callable(method):
        return bind(role, method, grid.axes, _FOR_METHODS)
    raise InputError(
        f"The method {label!r} is {reprlib.repr(method)}. Give a model such as blind(), an object "
        "with solve(x, array), a function that returns one, or a function from x to weights."
    )


def _metric_binding(name: str, metric: Any, grid: Grid) -> Binding:
    if not callable(metric):
        raise InputError(f"The metric {name!r} must be a function, not {reprlib.repr(metric)}.")
    return bind(f"the metric {name!r}", metric, grid.axes, _FOR_METRICS)


def _mapping(name: str, value: Any, example: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{name} must be a dict such as {example}, not {reprlib.repr(value)}.")
    return value or {}


def _kept(keep: Any) -> tuple[str, ...]:
    names = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
    for name in names:
        if name not in list(schema.KEPT):
            raise InputError(
                f"keep takes 'weights' and 'pattern', not {reprlib.repr(name)}. "
                "Record other numbers with metrics=."
            )
    return tuple(name for name in schema.KEPT if name in names)


def _pattern_azimuths(azimuths: Any, keep: tuple[str, ...]) -> Real | None:
    if azimuths is None:
        return None
    if "pattern" not in keep:
        raise InputError("azimuths says where to record the pattern. Add keep='pattern'.")
    angles = np.atleast_1d(real_array("azimuths", azimuths))
    if angles.ndim > 1 or not angles.size or np.unique(angles).size < angles.size:
        raise InputError("azimuths must be a flat list of different angles, in degrees.")
    return angles


def _check_axes_are_used(plan: Plan) -> None:
    used = {"samples", *(name for binding in plan.bindings for name in binding.axes)}
    known = {"samples", *(name for binding in plan.bindings for name in binding.parameters)}
    for name in plan.grid.axes:
        if name not in used:
            raise InputError(
                f"Nothing uses the axis {name!r}.{suggestion(name, known)} An axis reaches the "
                f"scene or a method that is a function with that parameter: lambda {name}: ..."
            )


def make_plan(declared: Any) -> Plan:
    """The plan for the arguments of a `Sweep`, which are the attributes of `declared`."""
    methods = _mapping("methods", declared.methods, "{'blind': blind()}")
    if not methods:
        raise InputError("methods is empty. Give at least one, as in {'blind': blind()}.")
    methods = {check_text("A method's label", label): each for label, each in methods.items()}
    metrics = _mapping("metrics", declared.metrics, "{'norm': lambda weights: ...}")
    units = _mapping("units", declared.units, "{'null': 'degree'}")
    keep = _kept(() if declared.keep is None else declared.keep)
    taken = schema.taken_names(keep) | {"x", "rng", "self"}
    over = {} if declared.over is None else declared.over
    grid = make_grid(methods, over, declared.trials, taken)
    for name in metrics:
        check_name("metric", name, taken | set(grid.axes))
    for name in units:
        if name not in (names := [*grid.axes, *metrics]):
            raise InputError(
                f"units names {name!r}, which is not an axis or a metric.{suggestion(name, names)}"
            )
    plan = Plan(
        grid=grid,
        seed=whole_number("seed", declared.seed, at_least=0, at_most=2**1024),
        scene=_scene_binding(declared.scene, grid),
        methods={label: _method_binding(label, each, grid) for label, each in methods.items()},
        metrics={name: _metric_binding(name, each, grid) for name, each in metrics.items()},
        keep=keep,
        units={name: check_text(f"The units of {name}", text) for name, text in units.items()},
        azimuths=_pattern_azimuths(declared.azimuths, keep),
    )
    _check_axes_are_used(plan)
    return plan
