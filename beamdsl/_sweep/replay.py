"""One trial of a sweep, made again for a closer look."""

from collections.abc import Mapping
from typing import Any

from beamdsl._checks import suggestion, whole_number
from beamdsl._errors import InputError
from beamdsl._runtime.console import printable
from beamdsl._sweep.grid import Point, as_label, point_text, values_text
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.trial import Trial


def _point(plan: Plan, coordinates: Mapping[str, Any]) -> Point:
    axes = plan.grid.axes
    point = {name: values[0] for name, values in axes.items() if len(values) == 1}
    for name, given in coordinates.items():
        if name not in axes:
            hint = " Use .solve(label)." if name == "method" else suggestion(name, axes)
            raise InputError(f"{name!r} is not an axis ({', '.join(axes)}).{hint}")
        if (label := as_label(name, given)) not in axes[name]:
            raise InputError(f"{name} is never {label!r}, only {values_text(axes[name])}.")
        point[name] = axes[name][axes[name].index(label)]
    for name in (*plan.scene.axes, "samples"):
        if name not in point:
            raise InputError(f"Say which {name} to replay: one of {values_text(axes[name])}.")
    return point


@printable
class Replay:
    """A trial's `scene`, its samples `x`, what was sent as `signals`, and the scene's `seed`."""

    def __init__(self, plan: Plan, trial: int, coordinates: Mapping[str, Any]) -> None:
        self._methods = plan.methods
        self._index = whole_number("trial", trial, at_least=0)
        self._trial = Trial(plan, _point(plan, coordinates), self._index)
        self.scene, self.x, self.seed = self._trial.scene, self._trial.x.copy(), self._trial.seed

    @property
    def signals(self) -> Any:
        """What each source sent, of shape (Q, N)."""
        return self._trial.signals

    def solve(self, label: str) -> Any:
        """What the method of this label returns in this trial. Its errors are raised."""
        if label not in self._methods:
            raise InputError(f"The methods are {values_text(tuple(self._methods))}, not {label!r}.")
        binding = self._methods[label]
        return self._trial.timed_solve(binding, self._trial.method(binding))[0]

    def __repr__(self) -> str:
        return f"Trial {self._index} at {point_text(self._trial.point)}: {self.scene}"
