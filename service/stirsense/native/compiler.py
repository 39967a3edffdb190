"""Compiles entry points and keeps their machine code on disk.

An entry point is a C function of one struct. Python and other kernels call it by its address, so an
observer is compiled once for every model, and a model once for every observer.
"""

import ctypes
import gc
import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import registry, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from stirsense.native import ahead
from stirsense.native import cache as disk
from stirsense.native.bounds import CHECKED
from stirsense.native.pipeline import EntryCompiler, KernelCompiler

log = logging.getLogger("stirsense")
Function = TypeVar("Function", bound=Callable[..., Any])

# Of the fast-math flags, only fused multiply-add is safe: the others delete checks for NaN.
# Without numba's runtime, a kernel that tried to allocate would not compile.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
# From the lowest up: an entry point depends on its own package and those before it.
_KERNEL_PACKAGES = ("native", "model", "numerics", "observers", "supervision")
_OF_THE_LAB = ("lab/priors.py", "lab/record.py")  # the supervising kernels take figures from these
# What writes the code. The versions come from metadata, since a start from the cache never imports SymPy.
_TOOLS = ("numba", "llvmlite", "sympy", "numpy")
_libraries: list[Any] = []  # machine code lives as long as its library
_started: dict[str, Any] = {}  # the process that is compiling each of these entry points


def kernel(function: Function) -> Function:
    """Marks a function that compiled code calls."""
    # Said outright, or it would take on the setting of its first caller.
    return cast(Function, _dispatcher(function, forceinline=False))


def inlined(function: Function) -> Function:
    """A kernel that is too small to be worth a call."""
    return cast(Function, _dispatcher(function, forceinline=True))


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_INNER, **options)(function)
    resolve = dispatcher.get_call_template
    # numba would compile the function again for each constant that is passed to it.
    dispatcher.get_call_template = lambda args, keywords: resolve(tuple(map(types.unliteral, args)), keywords)
    return dispatcher


@intrinsic
def call(_: Any, address: Any, argument: Any) -> Any:
    """Calls the entry point at `address` with a struct, or with the address of one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer_type = ir.IntType(8).as_pointer()
        function = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [pointer_type]).as_pointer())
        convert = builder.inttoptr if isinstance(argument, types.Integer) else builder.bitcast
        builder.call(function, [convert(args[1], pointer_type)])
        return context.get_dummy_value()

    return types.none(types.int64, argument), emit


@cache
def address_of(function: Callable[[Any], None]) -> int:
    """The address of an entry point: a plain function whose one argument is annotated with a Struct."""
    name = f"{function.__module__}.{function.__name__}"
    return load_or_compile(name, lambda: ([function], None))[0][0]


@cache
def callable_from_python(function: Callable[[Any], None]) -> Callable[[int], None]:
    """An entry point that takes a struct's address, and releases the GIL while it runs."""
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address_of(function))


def load_or_compile(
    name: str, build: Callable[[], tuple[Sequence[Callable[[Any], None]], Any]]
) -> tuple[list[int], Any]:
    """The addresses of the entry points that `build` returns, and its notes on them, both cached."""
    with global_compiler_lock:
        key, process = key_of(name), _started.pop(name, None)
        stored = ahead.finish(process, key) if process else None
        if stored:
            disk.write(key, stored)
        if stored := stored or disk.read(key):
            parts, notes = pickle.loads(stored)
            compiled = [(_codegen().unserialize_library(code), symbol) for code, symbol in parts]
        else:
            _announce()
            functions, notes = build()
            compiled = compile_all(functions)
            disk.write(key, serialised(compiled, notes))
        _libraries.extend(compiled)
        return [library.get_pointer_to_function(symbol) for library, symbol in compiled], notes


@cache
def begin_compiling(function: Callable[[Any], None]) -> None:
    """On another core, unless it is cached. `address_of` then waits for it."""
    name = f"{function.__module__}.{function.__name__}"
    with global_compiler_lock:
        if name not in _started and disk.read(key_of(name)) is None and (process := ahead.start(function)):
            _announce()
            _started[name] = process


def key_of(name: str) -> str:
    return f"{_fingerprint(_codegen().magic_tuple(), _package_of(name))}/{name}"


def compile_all(functions: Sequence[Callable[[Any], None]]) -> list[tuple[Any, str]]:
    """Each one's library, and its symbol there."""
    thresholds = gc.get_threshold()
    # numba makes so many objects that searching them would take a tenth of the time.
    gc.set_threshold(100_000)
    try:
        return [_compile(function) for function in functions]
    finally:
        gc.set_threshold(*thresholds)


def serialised(compiled: Sequence[tuple[Any, str]], notes: Any) -> bytes:
    return pickle.dumps(
        ([(library.serialize_using_object_code(), name) for library, name in compiled], notes)
    )


def _codegen() -> Any:
    return registry.cpu_target.target_context.codegen()


def _compile(function: Callable[[Any], None]) -> tuple[Any, str]:
    (struct,) = (each.annotation for each in inspect.signature(function).parameters.values())
    compiled = numba.cfunc(types.void(struct.numba_type), pipeline_class=EntryCompiler, **_OPTIONS)(function)
    return compiled._library, compiled.native_name


@cache
def _announce() -> None:
    log.warning("compiling for this machine and model; it takes about half a minute, and only once")


def _package_of(name: str) -> str:
    if name.startswith("model_"):
        return "model"
    return next((each for each in _KERNEL_PACKAGES if f".{each}." in name), _KERNEL_PACKAGES[-1])


@cache
def _fingerprint(processor: tuple[str, ...], top: str) -> str:
    """Covers the sources up to `top`: numba's own cache misses an edit to a function that is called."""
    versions = [version(tool) for tool in _TOOLS]
    digest = hashlib.sha256(repr((processor, versions, sys.version_info[:2], CHECKED)).encode())
    package = Path(__file__).parent.parent
    for folder in _KERNEL_PACKAGES[: _KERNEL_PACKAGES.index(top) + 1]:
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    for name in _OF_THE_LAB if top == _KERNEL_PACKAGES[-1] else ():
        digest.update((package / name).read_bytes())
    return digest.hexdigest()[:16]
