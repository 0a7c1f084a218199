"""The array and the model that the flags of beamdsl solve describe."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import beamdsl as bd
from beamdsl._arrays import SensorArray, check_array
from beamdsl._cli.spec_file import load_spec
from beamdsl._errors import InputError, NeedsArray
from beamdsl._model.model import ConfiguredModel, Model

_GEOMETRY_FLAGS = "--ula, --uca RADIUS or --array FILE.py"


def array_for(
    arguments: Namespace, channels: Sequence[int], absent: Sequence[int] = ()
) -> SensorArray | None:
    """The geometry of these channels, if a flag gives it. The file has none for `absent` ones."""
    if sum(flag is not None for flag in (arguments.ula, arguments.uca, arguments.array)) > 1:
        raise InputError(f"Give only one of {_GEOMETRY_FLAGS}.")
    if arguments.ula is not None:
        return _line(arguments.ula, channels, bool(arguments.channels or absent))
    if arguments.uca is not None:
        if absent or sorted(channels) != list(range(len(channels))):
            raise InputError(
                "--uca is a whole circle, but some channels are left out. Give the positions of "
                "the rest with --array FILE.py."
            )
        return bd.UCA(len(channels), arguments.uca)
    if arguments.array is None:
        return None
    array = check_array(load_spec(arguments.array, "array"))
    if array.sensors != len(channels):
        raise InputError(
            f"The array in {arguments.array} has {array.sensors} sensors, but {len(channels)} "
            "channels were read. It must describe just those, in order."
        )
    return array


def _line(values: list[float], channels: Sequence[int], is_selection: bool) -> SensorArray:
    counts = [value for value in values if isinstance(value, int) and value > 1]
    spacings = [value for value in values if not (isinstance(value, int) and value > 1)]
    if len(counts) > 1 or len(spacings) > 1:
        raise InputError("--ula takes one spacing, such as 0.5, and one count of sensors at most.")
    line = bd.ULA(len(channels), *spacings)
    if counts == [len(channels)]:
        return line
    is_part = counts and is_selection and max(channels) < counts[0]
    if counts and not is_part:
        raise InputError(
            f"--ula {counts[0]} means {counts[0]} sensors, but {len(channels)} channels were read. "
            f"Give --ula alone, or a spacing in wavelengths with its point: --ula {counts[0]}.0."
        )
    if max(channels) - min(channels) < len(channels):
        return line
    # A channel that is left out leaves a gap in the line.
    steps = np.diff(channels)
    if steps.min() < 0 < steps.max():
        raise InputError(
            "--channels both skips and shuffles channels, so --ula cannot tell where the gaps are. "
            "List them in order, or give their positions with --array FILE.py."
        )
    return bd.Array(line.spacing * np.abs(np.subtract(channels, channels[0])))


def model_for(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """The model with the flags' constraints, and the solver's settings that were chosen."""
    model = bd.blind() if arguments.model is None else load_spec(arguments.model, "model")
    settings = {}
    if isinstance(model, ConfiguredModel):
        settings = {key: getattr(model, key) for key in ("solver", "tolerance", "max_iterations")}
        model = model.model
    for key in ("solver", "tolerance"):
        if getattr(arguments, key) is not None:
            settings[key] = getattr(arguments, key)
    constraints = _constraints(arguments)
    if isinstance(model, Model):
        model = model.subject_to(*constraints)
        if arguments.taps is None:
            return model, settings
        if len(arguments.taps) > 1:
            raise InputError("--taps takes one count at most.")
        return model.with_taps(*arguments.taps), settings
    if isinstance(model, type) or not hasattr(model, "solve"):
        raise InputError(
            f"`model` in {arguments.model} is a {type(model).__name__}, not a model. "
            "Write, for example, model = bd.blind()."
        )
    if constraints or settings or arguments.taps is not None:
        raise InputError(
            f"{model!r} in {arguments.model} takes no flags for constraints, taps or the solver."
        )
    return model, settings


def _constraints(arguments: Namespace) -> list[Any]:
    has_array = (arguments.ula, arguments.uca, arguments.array) != (None, None, None)
    if (arguments.look or arguments.null) and not has_array:
        raise InputError(f"--look and --null need the array's geometry. Add {_GEOMETRY_FLAGS}.")
    constraints: list[Any] = [bd.LookDirection(azimuth) for azimuth in arguments.look or ()]
    if arguments.null:
        constraints.append(bd.Nulls(*arguments.null))
    if arguments.subspace is not None:
        if len(arguments.subspace) > 1:
            raise InputError("--subspace takes one rank at most.")
        constraints.append(bd.SignalSubspace(*arguments.subspace))
    return constraints


def explained(error: InputError) -> InputError:
    """The error, with the flags in place of advice that suits only Python."""
    if isinstance(error, NeedsArray):
        return InputError(f"{error.event} Add {_GEOMETRY_FLAGS}.")
    return error
