from typing import Any

from numba import types
from numba.extending import intrinsic

from parcg.compiled.simd import _INT32, Lanes, _repeat_lane, _zeros


@intrinsic
def spread(_: Any, value: Any, width: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat_lane(builder, builder.insert_element(_zeros(len(width)), args[0], _INT32(0)), 0)

    return Lanes(len(width))(types.float64, width), emit
