"""Local arrays: allocating, checking and summing them."""

import math
from typing import Any

import numpy as np

from parcg.compiled import kernel, setup_kernel, sweep
from parcg.compiled.calls import Call, bound
from parcg.errors import InputError
from parcg.linalg.exact_sums import exact_dot
from parcg.linalg.storage.triangle import aligned_zeros
from parcg.parallel.team import Team


def work_vectors(size: int, count: int, dtype: type = np.float64) -> np.ndarray:
    """Rows of zeros, aligned and staggered so that a pass over all of them does not fight over the same cache sets."""
    stride = size + -size % 512 + 48
    return aligned_zeros(stride * count, dtype).reshape(count, stride)[:, :size]


def padded(values: np.ndarray) -> np.ndarray:
    """A copy followed by ones, up to a whole number of SIMD registers."""
    copy = aligned_zeros(len(values) + -len(values) % 8)
    copy[: len(values)], copy[len(values) :] = values, 1.0
    return copy


def bind_copy(source: np.ndarray, target: np.ndarray) -> Call:
    """What the source lacks of the target's length becomes zero."""
    return bound(_copy, source.reshape(-1), target.reshape(-1))


def bind_zeroing(target: np.ndarray) -> Call:
    return bind_copy(target[:0], target)


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
    for i in range(np.uint64(len(source)), np.uint64(len(target))):
        target[i] = 0.0


def number_array(values: Any, name: str) -> np.ndarray:
    """`values` as float64 or complex128, without a copy where it is that already."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of real numbers, not {type(values).__name__} of {array.dtype}.")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def real_array(values: Any, name: str) -> np.ndarray:
    if (array := number_array(values, name)).dtype.kind == "c":
        raise InputError(f"{name} is complex, and must be real.")
    return array


@sweep
def all_finite(values: np.ndarray) -> bool:
    zero = 0.0
    for i in range(len(values)):
        zero += 0.0 * values[i]
    return zero == 0


def require_finite(values: np.ndarray, name: str, first_row: int) -> None:
    is_plain = values.dtype == float and values.ndim == 1 and values.flags.carray
    if not (all_finite(values) if is_plain else np.isfinite(values).all()):
        place = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{name} has the value {values[tuple(place)]} in row {first_row + place[0]} (counting from 0). "
            "Every value must be finite: look for a division by zero or an unset entry where it was made."
        )


@setup_kernel
def mixed(bits: Any) -> Any:
    """SplitMix64's output function (Steele, Lea and Flood, 2014), of a uint64."""
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def mix_bits(integers: np.ndarray) -> np.ndarray:
    """A well-scrambled uint64 for each integer."""
    return mixed.py_func(integers.astype(np.uint64))


def dot(team: Team, x: np.ndarray, y: np.ndarray) -> float:
    """Collective."""
    return exact_dot(team, x, y) if team.sum_block else team.sum(local_dot(x, y))


def dots(team: Team, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[float]:
    """x·y and x·z in one message. Collective."""
    if team.sum_block:
        return [dot(team, x, y), dot(team, x, z)]
    return team.sum((local_dot(x, y), local_dot(x, z))).tolist()


def norm(team: Team, values: np.ndarray) -> float:
    """The 2-norm over all ranks, free of overflow and underflow. Collective."""
    squares = dot(team, values, values)
    if 1e-280 < squares < 1e280 or math.isnan(squares):
        return math.sqrt(squares)
    largest = team.max(float(np.abs(values).max(initial=0.0)))
    if largest in (0.0, math.inf):
        return largest
    scaled = values / largest
    return largest * math.sqrt(dot(team, scaled, scaled))


@sweep
def local_dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@sweep
def add_multiple(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] += factor * y[i]


def sorted_by(keys: np.ndarray, limit: int) -> np.ndarray:
    """The stable order of keys below `limit`. NumPy sorts 16-bit keys in linear time."""
    return np.argsort(keys.astype(np.uint16) if limit <= 1 << 16 else keys, kind="stable")


def numbered(integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones in order, and each one's place among those. Where they lie densely a table beats sorting."""
    if not len(integers) or (span := int(integers.max() - (least := integers.min()))) > 8 * len(integers):
        return np.unique(integers, return_inverse=True)
    offsets, places = integers - least, np.zeros(span + 1, np.int32 if span < 2**31 else np.int64)
    places[offsets] = 1
    present = np.flatnonzero(places)
    places[present] = np.arange(len(present))
    return present + least, places[offsets]
