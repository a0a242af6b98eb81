"""How the kernel is compiled: numba's options, its pieces and its entry points."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core import compiler, event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from phasebalance.errors import InputError
from phasebalance.kernel.vectors.cache import CachedCode

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math: with every rounding spelled out, the bits do not depend on the vector width.
# No reference counting (_nrt): the kernel allocates nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
_PIECE_OPTIONS = _OPTIONS | {"nopython": True, "forceinline": True, "no_cpython_wrapper": True}


class _PieceLibrary(JITCodeLibrary):
    """Only tidies a piece's code. It is optimised once an entry point has linked it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        """Untidy pieces would add up to one huge function, on which each pass is slow."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_dead_code_eliminate_pass()
        builder = llvm.create_pass_builder(self._codegen._tm, llvm.create_pipeline_tuning_options())
        passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inline(function: F) -> F:
    """Make a piece of the kernel, which is compiled into its callers.

    `numba.njit` would optimise each piece alone and make machine code of it, once more for each
    constant that it is called with. That takes three times as long, and the code is never run.
    """

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), _PIECE_OPTIONS)
        flags.no_compile = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _PieceLibrary(target.codegen(), function.__qualname__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        piece = compiled(signature.args)
        context.add_linking_libs([piece.library])
        return context.call_internal(builder, piece.fndesc, signature, values)

    return function


class _Announcer(event.Listener):
    """Explains the wait, once in a process."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            message = "compiling a form of the kernel (a few seconds; it is kept for next time)"
            print(f"phasebalance: {message}", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _no_collection() -> Iterator[None]:
    """numba makes millions of objects, and looking for garbage among them takes a seventh."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit locks from a compile in midway
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class EntryPoint:
    """A function that Python calls. It compiles once for each value of its first argument."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        form = arguments[0]
        if form not in self._compiled:
            with (
                _compiling,
                _no_collection(),
                event.install_listener("numba:compile", _Announcer()),
            ):
                if form not in self._compiled:
                    self._compiled[form] = self._load(tuple(map(numba.typeof, arguments)))
        return self._compiled[form](*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but the kernel runs only as machine code; "
                "unset it, or set it to 0"
            )
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        try:
            dispatcher._cache = CachedCode(self._function, signature)
        except (OSError, RuntimeError):  # no home directory
            dispatcher.compile(signature)
        else:
            with dispatcher._cache.one_at_a_time():
                dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Callable[..., Any], dispatcher)
