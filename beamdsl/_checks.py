"""Turn arguments into plain numbers and arrays, or raise an `InputError` that names them."""

import cmath
import difflib
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._errors import InputError

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

MAX_SENSORS = 1024


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _is_finite(value: Any, kind: type) -> bool:
    try:
        return issubclass(type(value), kind) and type(value) is not bool and cmath.isfinite(value)
    except OverflowError:
        return False


def real_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    value = _scalar(value)
    if not _is_finite(value, numbers.Real):
        raise InputError(f"{name} must be a finite real number, not {reprlib.repr(value)}.")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}.")
    if at_most is not None and number > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, not {number:g}.")
    return number


def complex_number(name: str, value: Any) -> complex:
    value = _scalar(value)
    if not _is_finite(value, numbers.Complex):
        raise InputError(f"{name} must be a finite number, not {reprlib.repr(value)}.")
    return complex(value)


def whole_number(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    value = _scalar(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {reprlib.repr(value)}.")
    number = int(value)
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least}, not {number}.")
    if at_most is not None and number > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {number:,}.")
    return number


def numeric_array(name: str, value: Any, *, booleans: bool = False) -> NDArray[Any]:
    """`value` as an array of numbers of any type, not copied if it is one already."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length.") from error
    if array.dtype.kind not in ("biufc" if booleans else "iufc"):
        raise InputError(f"{name} must be numbers, not {reprlib.repr(value)}.")
    return array


def _read_only_copy(name: str, array: NDArray[Any], dtype: type) -> NDArray[Any]:
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but there is a NaN or an infinity.")
    copy: NDArray[Any] = np.array(array, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy


def complex_array(name: str, value: Any) -> Complex:
    """A finite, read-only, complex copy."""
    return _read_only_copy(name, numeric_array(name, value), np.complex128)


def real_array(name: str, value: Any, *, booleans: bool = False) -> Real:
    """A finite, read-only, real copy."""
    array = numeric_array(name, value, booleans=booleans)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex.")
    return _read_only_copy(name, array, np.float64)


def suggestion(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped name, if one is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
