"""Calls by address, for `calls.py`.

Numba's machine code for f(a, b) is `status f(result*, exception*, words of a, words of b)`. In every C convention the
caller clears the stack, so a function ignores words beyond its own, and a few sizes of call serve all kernels.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD, _STATUS = ir.IntType(64), ir.IntType(32)
_BLOCK_SIZES = (24, 56, 128)  # words
_RETURNED_NONE = -2  # the one status besides 0 that is no exception


def block_size(words: int) -> int:
    """With room for a start and a stop."""
    return next(size for size in _BLOCK_SIZES if size >= words + 2)


def entry_point(function: Any, signature: tuple, words: int) -> int:
    """Of a compiled kernel, which must take that many whole words."""
    compiled = function.overloads[signature]
    taken = compiled.target_context.call_conv.get_function_type(compiled.signature.return_type, signature).args
    if len(taken) != words or not all(kind == _WORD or isinstance(kind, ir.PointerType) for kind in taken):
        raise TypeError(f"This Numba does not pass the arguments of {function.__name__} as {words} words.")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _place(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [_WORD(index) if type(index) is int else index])


def _call(builder: Any, address: Any, words: list[Any]) -> Any:
    return builder.call(builder.inttoptr(address, ir.FunctionType(_STATUS, [_WORD] * len(words)).as_pointer()), words)


def _call_kernel(builder: Any, address: Any, result: Any, words: list[Any]) -> None:
    """An exception becomes the caller's."""
    status = _call(builder, address, [result, builder.ptrtoint(builder.function.args[1], _WORD), *words])
    has_raised = builder.and_(*(builder.icmp_signed("!=", status, _STATUS(fine)) for fine in (0, _RETURNED_NONE)))
    with builder.if_then(has_raised, likely=False):
        builder.ret(status)


@intrinsic
def word(_: Any, address: Any, index: Any) -> Any:
    return types.int64(types.int64, types.int64), lambda context, builder, signature, args: builder.load(
        _place(builder, *args)
    )


@intrinsic
def invoke(_: Any, entry: Any) -> Any:
    """Make the call whose block, start, stop and result stand at that address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        block, start, stop, result = (builder.load(_place(builder, args[0], k)) for k in range(4))
        function, count = (builder.load(_place(builder, block, k)) for k in range(2))
        builder.store(start, _place(builder, block, count))
        builder.store(stop, _place(builder, block, builder.add(count, _WORD(1))))
        done = builder.append_basic_block()
        for size in _BLOCK_SIZES:
            with builder.if_then(builder.icmp_signed("<=", count, _WORD(size - 2))):
                _call_kernel(
                    builder, function, result, [builder.load(_place(builder, block, k)) for k in range(2, size)]
                )
                builder.branch(done)
        builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.int64), emit


@intrinsic
def play(_: Any, program: Any) -> Any:
    """A program's table starts with the address of the loop that plays it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        nothing = builder.ptrtoint(cgutils.alloca_once(builder, _WORD), _WORD)
        _call_kernel(builder, builder.load(_place(builder, args[0], 0)), nothing, [args[0]])

    return types.void(types.int64), emit


@intrinsic
def call_c(_: Any, address: Any, words: Any) -> Any:
    return types.int32(address, words), lambda context, builder, signature, args: _call(
        builder, args[0], cgutils.unpack_tuple(builder, args[1])
    )


@intrinsic
def call_python(_: Any, function: Any) -> Any:
    """Kernels keep the interpreter's lock, so they may."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        python = context.get_python_api(builder)
        returned = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), [])
        with builder.if_then(cgutils.is_null(builder, returned), likely=False):
            context.call_conv.return_exc(builder)
        python.decref(returned)

    return types.void(types.int64), emit
