"""How Numba compiles and caches the loops."""

import atexit
import gc
import os
import pickle
import subprocess
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, get_args

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, codegen, compiler, serialize

# Arrays are contiguous. With their axes in the annotations, a kernel can be compiled before its first call.
Vector = Annotated[np.ndarray, numba.float64[::1]]
Matrix = Annotated[np.ndarray, numba.float64[:, ::1]]
Array3 = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Array4 = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]
Indices = Annotated[np.ndarray, numba.int64[::1]]
IndexMatrix = Annotated[np.ndarray, numba.int64[:, ::1]]

# The two libraries below compile in about half the time. They override private methods, so other versions go without.
_IS_TESTED_VERSION = numba.__version__.startswith("0.68.")
_annotated: list[Any] = []
_compiling_ahead: list[subprocess.Popen[bytes]] = []


class _HelperLibrary(codegen.JITCodeLibrary):
    """A helper is always inlined, so it needs no optimising and no machine code of its own."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _KernelLibrary(_HelperLibrary):
    """Optimised once where Numba would do it three times, and without the wrapper that unpacks the arguments."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_unrolling, options.loop_interleaving = False, True
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _jit(library: type, **options: Any) -> Any:
    class Pipeline(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__name__)
            self.state.library.enable_object_caching()
            was_collecting = gc.isenabled()
            gc.disable()  # With PyTorch loaded, each collection is slow, and compiling sets off many.
            try:
                return super().compile_extra(function)
            finally:
                if was_collecting:
                    gc.enable()

    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    return numba.njit(pipeline_class=Pipeline if _IS_TESTED_VERSION else compiler.Compiler, **options)


class _Checksummed(caching.CompileResultCacheImpl):
    """Entries pass through zlib, whose checksum keeps damaged machine code from running."""

    def reduce(self, result: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(result)), 1)

    def rebuild(self, context: Any, entry: bytes) -> Any:
        return super().rebuild(context, pickle.loads(zlib.decompress(entry)))


class _Cache(caching.FunctionCache):
    """An entry that cannot be read is compiled again, and one that cannot be written serves this process alone."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        while True:
            is_coming = any(process.poll() is None for process in _compiling_ahead)
            with suppress(Exception):  # Damaged bytes reach several parsers, each with exceptions of its own.
                if (found := super().load_overload(signature, context)) is not None:
                    return found
            if not is_coming:
                return None
            time.sleep(0.05)

    def has_entries(self) -> bool:
        with suppress(Exception):
            return bool(self._cache_file._load_index())
        return False

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            if not self.has_entries():
                self.flush()  # Replaces a damaged index.
            super().save_overload(signature, result)


def kernel(function: Callable[..., None]) -> Any:
    """Compile a loop that Python calls."""
    compiled = _jit(_KernelLibrary)(function)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles for itself.
        compiled._cache = _Cache(function)
        if np.ndarray not in function.__annotations__.values():
            _annotated.append(compiled)
    return compiled


# Called by kernels alone. They allocate nothing, and counting references would cost more than their arithmetic.
helper = _jit(_HelperLibrary, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "_fields"):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, annotation.__annotations__.values())), annotation)
    return get_args(annotation)[1] if get_args(annotation) else numba.typeof(annotation())


def compile_all() -> None:
    """Compile every kernel whose annotations give the axes of its arrays."""
    for one in _annotated:
        one.compile(tuple(_numba_type(kind) for name, kind in one.py_func.__annotations__.items() if name != "return"))


def compile_ahead() -> None:
    """If the cache lacks a kernel, fill it from a second process, while this one is busy importing PyTorch."""
    from karc_lightning.features import kernels

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores > 1 and not _compiling_ahead and not all(one._cache.has_entries() for one in _annotated):
        script = f"import {kernels.__name__}, {__name__} as jit; jit.compile_all()"
        environment, quiet = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen([sys.executable, "-Pc", script], env=environment, stdout=quiet, stderr=quiet)
            _compiling_ahead.append(process)
            atexit.register(process.wait)
            atexit.register(process.kill)  # The last one registered runs first.
