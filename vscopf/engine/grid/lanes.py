"""A numba number type that holds one value for each of WIDTH scenarios.

Kernels written with it read like scalar code and compile to vector instructions, without relying on the
auto-vectoriser. No operation mixes lanes, so a scenario's answer cannot depend on its neighbours.
"""

import functools
import hashlib
import operator
import pickle
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core import cgutils, event
from numba.extending import intrinsic, models, overload, register_model

from vscopf._util.stopping import Uninterrupted

WIDTH = 8

_NEVER_COMPILED = ("__init__", "continuation", "qv", "sensitivity", "workspace")  # modules of this folder

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)

Lanes = Any  # in annotations: a value of the type below, which exists in compiled code only


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def table(rows: int, fields: int) -> np.ndarray:
    """Zeros of shape (rows, fields, WIDTH) that start on a cache line."""
    size = rows * fields * WIDTH
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(rows, fields, WIDTH)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    row, field = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), field)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])


def _vector(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    """The value itself, or a plain number repeated in every lane."""
    if value_type == _LANES:
        return value
    number = context.cast(builder, value, value_type, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))


@intrinsic
def load(_: Any, array: Any, row: Any, field: Any) -> Any:
    """`array[row, field, :]` of a `table`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, row, field), emit


@intrinsic
def store(_: Any, array: Any, row: Any, field: Any, value: Any) -> Any:
    """`array[row, field, :] = value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _vector(context, builder, args[3], signature.args[3])
        builder.store(vector, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, row, field, value), emit


def _lanewise(build: Callable[..., Any]) -> Any:
    """A function of two operands, each Lanes or a number, from the instructions that `build` emits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *(_vector(context, builder, *pair) for pair in zip(args, signature.args, strict=True)))

    return intrinsic(lambda _, a, b: (_LANES(a, b), emit))


def _arithmetic(symbol: Any, instruction: str) -> None:
    # "contract" allows fused multiply-add and nothing else: NaN and infinity keep their meaning.
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def _llvm(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), args)


def _peak(builder: Any, so_far: Any, value: Any) -> Any:
    size = _llvm(builder, "fabs", value)
    return builder.select(builder.fcmp_ordered(">", size, so_far), size, so_far)


spread = _lanewise(lambda builder, _, value: value)
peak = _lanewise(_peak)  # max(a, |b|)
least = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))  # min(a, b)
above = _lanewise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))  # 1 if a > b, else 0
gated = _lanewise(  # b where a is not 0, else 0, even if b is NaN
    lambda builder, a, b: builder.select(builder.fcmp_ordered("!=", a, _VECTOR(None)), b, _VECTOR(None))
)

# Kernels allocate nothing, so reference counting is switched off; it would cost more than the arithmetic.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
inline = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
routine = njit(no_cpython_wrapper=True, **_OPTIONS)


@intrinsic
def call_python(_: Any, address: Any, reason: Any, lane: Any) -> Any:
    """Call the ctypes function `void (int64, int64)` at `address`. Unlike object mode it leaves kernels GIL-free."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


class _Announcer(event.Listener):
    def __init__(self, what: str) -> None:
        self.what = what

    def on_start(self, _: Any) -> None:
        if self.what:
            print(f"vscopf: compiling {self.what} for this machine; later runs reuse it", file=sys.stderr, flush=True)
        self.what = ""

    def on_end(self, _: Any) -> None:
        pass


@functools.cache  # once for all kernels
def _warn_uncached() -> None:
    warnings.warn(
        "vscopf cannot keep its compiled code on disk, so every run compiles it anew. "
        "Set NUMBA_CACHE_DIR to a folder that can be written to and has room.",
        stacklevel=1,
    )


class _Kernel:
    """An entry point that is compiled on first use, and cached on disk where that is possible."""

    def __init__(self, what: str, function: Callable[..., None]) -> None:
        # numba notices a change to the entry point's file only; the digest covers everything that it calls.
        paths = sorted(path for path in Path(__file__).parent.rglob("*.py") if path.stem not in _NEVER_COMPILED)
        sources = b"".join(path.read_bytes() for path in paths)
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:8]
        self.what, self.function = what, function
        self.compiled: Callable[..., None] | None = None
        self.lock = threading.Lock()

    def __call__(self, *args: Any) -> None:
        if self.compiled is None:
            with self.lock, event.install_listener("numba:compile", _Announcer(self.what)):
                self.compiled = self.compiled or self._compile(tuple(map(typeof, args)))
        with Uninterrupted():
            self.compiled(*args)

    def _compile(self, signature: tuple[types.Type, ...]) -> Callable[..., None]:
        compiled = njit(nogil=True, **_OPTIONS)(self.function)
        try:
            compiled.enable_caching()  # RuntimeError if no folder can be written to
            compiled.compile(signature)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            _warn_uncached()
            if not compiled.overloads:  # else it was only the saving that failed
                compiled = njit(nogil=True, **_OPTIONS)(self.function)
                compiled.compile(signature)
        return compiled


def kernel(what: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a function an entry point. Its compilation is announced as that of `what`, unless that is empty."""
    return functools.partial(_Kernel, what)
