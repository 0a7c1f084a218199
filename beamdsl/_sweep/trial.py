"""One trial: its seeds, its scene and samples, and the call of a method on them."""

import copy
import hashlib
import reprlib
import time
from functools import cached_property
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._sweep.binding import Binding
from beamdsl._sweep.grid import Point, point_key
from beamdsl._sweep.plan import Plan, instead_of_a_scene, is_method, is_scene
from beamdsl._sweep.recorded import Recorded
from beamdsl._value import Value


def _unused_copy(method: Any) -> Any:
    """A method that remembers its last solve would make trials depend on their order."""
    if isinstance(method, Value):
        return method
    try:
        return copy.deepcopy(method)
    except Exception:  # It holds a lock, a file or the like.
        return method


class Trial:
    def __init__(self, plan: Plan, point: Point, index: int) -> None:
        self._plan, self.point, self._index = plan, point, index

    def _stream(self, purpose: str) -> int:
        # Only the scene's own axes count, so every method and record length shares the draws.
        # Stored results depend on this text: it can never change.
        scene_point = {name: self.point[name] for name in self._plan.scene.axes}
        scene_point.pop("samples", None)
        text = f"{self._plan.seed} {point_key(scene_point)} {self._index} {purpose}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "big")

    @property
    def seed(self) -> int:
        return self._stream("samples")

    @cached_property
    def scene(self) -> Any:
        binding = self._plan.scene
        scene = binding.call(self.arguments(binding, "scene"))
        if not is_scene(scene):
            given, cure = instead_of_a_scene(scene)
            raise InputError(f"The scene function returned {given}, not a Scene.{cure}")
        return scene

    @cached_property
    def x(self) -> Complex:
        if isinstance(self.scene, Recorded):
            return self.scene._stretch(self._index, int(self.point["samples"]))
        return self.scene.simulate(self.point["samples"], self.seed)

    @cached_property
    def signals(self) -> Complex:
        if not hasattr(self.scene, "signals"):
            raise InputError(f"{self.scene!r} cannot say what was sent, so there are no signals.")
        return self.scene.signals(self.point["samples"], self.seed)

    def arguments(self, binding: Binding, purpose: str, **known: Any) -> dict[str, Any]:
        def extra(name: str) -> Any:
            match name:
                case "rng":
                    return np.random.default_rng(self._stream(purpose))
                case "trial":
                    return self._index
                case "x":
                    return self.x.copy()  # Whatever is done to it, the next method sees the same.
                case "signals":
                    return self.signals.copy()
                case "scene":
                    return self.scene
                case "array":
                    return self.scene.array
            return known[name]

        return binding.arguments(self.point, extra)

    def method(self, binding: Binding) -> Any:
        """The object to call `solve` on, or None for a function that does the solving itself."""
        if "x" in binding.extras:
            return None
        method = binding.call(self.arguments(binding, "method"))
        if not is_method(method):
            raise InputError(
                f"The function for {binding.role} returned {reprlib.repr(method)}, which has no "
                "solve(x, array). To return weights instead, give it a parameter named x."
            )
        return method

    def timed_solve(self, binding: Binding, method: Any) -> tuple[Any, float]:
        arguments: list[Any]
        if method is None:
            solve, arguments = binding.call, [self.arguments(binding, "method")]
        else:
            solve, arguments = _unused_copy(method).solve, [self.x.copy(), self.scene.array]
        start = time.perf_counter()
        result = solve(*arguments)
        return result, time.perf_counter() - start
