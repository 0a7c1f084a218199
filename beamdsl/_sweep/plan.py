"""Check the declaration of a sweep, and hold it in the form that workers are sent."""

import dataclasses
import os
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamdsl._checks import Real, real_array, suggestion, whole_number
from beamdsl._errors import InputError
from beamdsl._results import schema
from beamdsl._sweep.binding import Binding, bind
from beamdsl._sweep.grid import Grid, check_name, check_text, make_grid
from beamdsl._sweep.metrics import LinkMetric
from beamdsl._sweep.recorded import Recorded

_FOR_SCENES = ("rng", "trial")
_FOR_METHODS = ("x", "signals", "array", "scene", *_FOR_SCENES)
_FOR_METRICS = ("solution", "weights", *_FOR_METHODS)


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
    long_names: dict[str, str]
    has_sinr: bool = True  # It is False once every scene is seen to be a recording.

    @property
    def bindings(self) -> list[Binding]:
        return [self.scene, *self.methods.values(), *self.metrics.values()]

    def units_of(self, name: str) -> str | None:
        return self.units.get(name, schema.UNITS_BY_ENDING.get(name.rpartition("_")[2].lower()))

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(map(int, self.grid.axes["samples"]))

    def column_of(self, name: str, usual: schema.Column | None = None) -> schema.Column:
        """How an axis or a metric is described, with what the user said of it."""
        usual = usual or schema.Column(name)
        long_name = self.long_names.get(name, usual.long_name)
        units = self.units_of(name) or usual.units
        return dataclasses.replace(usual, long_name=long_name, units=units)

    def metric_columns(self, name: str) -> dict[str, schema.Column]:
        metric = self.metrics[name].target
        columns = metric._columns(name) if isinstance(metric, LinkMetric) else {}
        return columns | {name: self.column_of(name, columns.get(name))}

    def columns(self) -> dict[str, schema.Column]:
        columns = dict(schema.ALWAYS)
        for kept in self.keep:
            columns |= schema.KEPT[kept]
        for name in (*self.grid.axes, *(() if self.has_sinr else schema.SIMULATED_ONLY)):
            columns.pop(name, None)
        for name in self.metrics:
            columns |= self.metric_columns(name)
        return columns


def is_scene(value: Any) -> bool:
    simulates = all(hasattr(value, name) for name in ("array", "simulate", "sinr_db"))
    return isinstance(value, Recorded) or (simulates and not isinstance(value, type))


def instead_of_a_scene(value: Any) -> tuple[str, str]:
    """For a refusal: what was given, and the cure if it looks like a bare recording."""
    if isinstance(value, str | os.PathLike):
        return repr(value), " To sweep over a file, give Recorded(load_recording(path), array)."
    if hasattr(value, "shape") or isinstance(value, list | tuple):
        given = f"an array of shape {value.shape}" if hasattr(value, "shape") else "a sequence"
        return given, " To sweep over a recording, give Recorded(x, array)."
    return reprlib.repr(value), ""


def check_recorded(plan: Plan, recorded: Recorded, samples: int) -> None:
    """Refuse what the recording cannot give, for trials of up to `samples`."""
    recorded._check_holds(plan.grid.trials, samples)
    if "pattern" in plan.keep and recorded.array is None:
        raise InputError("keep='pattern' needs the sensors' geometry. Give Recorded(x, array).")


def _check_nothing_needs_signals(plan: Plan) -> None:
    for binding in plan.bindings:
        if "signals" in binding.extras:
            raise InputError(
                f"Nobody knows what was sent in a recording, and {binding.role} needs that. "
                "Judge by the dispersion, or by a metric of x and weights."
            )


def is_method(value: Any) -> bool:
    return not isinstance(value, type) and callable(getattr(value, "solve", None))


def _scene_binding(scene: Any, grid: Grid) -> Binding:
    if is_scene(scene):
        return Binding("the scene", scene)
    if callable(scene):
        return bind("the scene", scene, grid.axes, _FOR_SCENES)
    given, cure = instead_of_a_scene(scene)
    raise InputError(f"scene must be a Scene, or a function that returns one, not {given}.{cure}")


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
    if isinstance(metric, type) and issubclass(metric, LinkMetric):
        raise InputError(f"The metric {name!r} is a class. Write {metric.__name__}().")
    if isinstance(metric, LinkMetric) and "signals" in grid.axes:
        raise InputError(f"The axis 'signals' hides what was sent from {metric!r}. Rename it.")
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


def _check_link_metrics(plan: Plan) -> None:
    for name, binding in plan.metrics.items():
        if isinstance(metric := binding.target, LinkMetric):
            (_, own), *others = metric._columns(name).items()
            if (units := plan.units_of(name)) not in (None, own.units):
                raise InputError(
                    f"The metric {name!r} would be labelled {units!r}, but the units of {metric!r} "
                    f"are {own.units!r}. Rename it, or choose as in EVM(units='dB')."
                )
            for other, _ in others:
                check_name("metric", other, {*plan.grid.axes, *plan.metrics})


def _texts_by_name(argument: str, texts: Mapping[Any, Any], names: list[str]) -> dict[str, str]:
    for name in texts:
        if name not in names:
            raise InputError(
                f"{argument} names {name!r}, which is not an axis or a metric."
                + suggestion(name, names)
            )
    return {name: check_text(f"{argument}[{name!r}]", text) for name, text in texts.items()}


def make_plan(declared: Any) -> Plan:
    """The plan for the arguments of a `Sweep`, which are the attributes of `declared`."""
    methods = _mapping("methods", declared.methods, "{'blind': blind()}")
    if not methods:
        raise InputError("methods is empty. Give at least one, as in {'blind': blind()}.")
    methods = {check_text("A method's label", label): each for label, each in methods.items()}
    metrics = _mapping("metrics", declared.metrics, "{'norm': lambda weights: ...}")
    units = _mapping("units", declared.units, "{'null': 'degree'}")
    long_names = _mapping("long_names", declared.long_names, "{'null': 'direction of the null'}")
    keep = _kept(() if declared.keep is None else declared.keep)
    taken = schema.taken_names(keep) | {"x", "rng", "self"}
    over = {} if declared.over is None else declared.over
    grid = make_grid(methods, over, declared.trials, taken)
    for name in metrics:
        check_name("metric", name, taken | set(grid.axes))
    described = [*grid.axes, *metrics]
    plan = Plan(
        grid=grid,
        seed=whole_number("seed", declared.seed, at_least=0, at_most=2**1024),
        scene=_scene_binding(declared.scene, grid),
        methods={label: _method_binding(label, each, grid) for label, each in methods.items()},
        metrics={name: _metric_binding(name, each, grid) for name, each in metrics.items()},
        keep=keep,
        units=_texts_by_name("units", units, described),
        long_names=_texts_by_name("long_names", long_names, described),
        azimuths=_pattern_azimuths(declared.azimuths, keep),
    )
    _check_axes_are_used(plan)
    _check_link_metrics(plan)
    if isinstance(plan.scene.target, Recorded):
        check_recorded(plan, plan.scene.target, max(plan.lengths))
        _check_nothing_needs_signals(plan)
    return plan
