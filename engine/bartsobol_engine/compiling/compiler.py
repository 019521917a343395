"""The one place that sets numba's options.

Kernels are serial and release the GIL, so that Dask decides how many run at once. They are built
without numba's runtime: they allocate nothing and count no references, which makes small functions
over named tuples of arrays as fast as one long loop. Callers allocate the workspace in NumPy.

A *kernel* is a function that Python calls. A *step* is one that only compiled code calls.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, overload

from bartsobol_engine.compiling.code_cache import add_cache
from bartsobol_engine.compiling.step_compiler import StepCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder allows."""
    return _cached(function, numba.njit(**_OPTIONS)(function))


def random_kernel(function: Function) -> Function:
    """Compile a kernel that takes a NumPy Generator, which only numba's runtime can receive."""
    return _cached(function, numba.njit(**_OPTIONS | {"_nrt": True})(function))


def _cached(function: Function, compiled: Any) -> Function:
    add_cache(function, compiled)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a step of a kernel into its callers."""
    return cast(Function, numba.njit(forceinline=True, **_STEP_OPTIONS)(function))


def routine(function: Function) -> Function:
    """Compile a step of a kernel that is too large or too rare to be worth inlining."""
    return cast(Function, numba.njit(**_STEP_OPTIONS)(function))


def by_type_of(
    name: str, others: Mapping[type, Callable[..., Any]]
) -> Callable[[Function], Function]:
    """Compile a step into its callers, or another in its place if an argument is of some class.

    `name` is that argument's, and `others` has the steps for some classes of named tuple.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        position = list(signature.parameters).index(name)

        def choose(*argument_types: Any) -> Any:
            return others.get(argument_types[position].instance_class, function)

        choose.__signature__ = signature  # type: ignore[attr-defined]
        overload(function, {"forceinline": True, **_OPTIONS}, strict=False)(choose)
        return function

    return decorate


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        position = builder.cttz(arguments[0], context.get_constant(numba.boolean, True))
        return context.cast(builder, position, word, numba.int64)

    return numba.int64(word), emit


@intrinsic
def count_bits(_context: Any, word: Any) -> Any:
    """Return the number of set bits of an integer."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return context.cast(builder, builder.ctpop(arguments[0]), word, numba.int64)

    return numba.int64(word), emit


@intrinsic
def leading_zeros(_context: Any, word: Any) -> Any:
    """Return the number of zeros above the highest set bit of a non-zero integer."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        count = builder.ctlz(arguments[0], context.get_constant(numba.boolean, True))
        return context.cast(builder, count, word, numba.int64)

    return numba.int64(word), emit


@intrinsic
def high_product(_context: Any, one: Any, other: Any) -> Any:
    """Return the upper half of the product of two unsigned 64-bit integers."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(arguments[0], wide), builder.zext(arguments[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), emit


@intrinsic
def unsigned(_context: Any, index: Any) -> Any:
    """Mark an index as not negative, which spares the test for counting from the end."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], index, numba.uint32)

    return numba.uint32(index), emit
