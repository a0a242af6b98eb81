"""How the kernel is compiled, and how its machine code is kept on the disk.

numba's own cache misses an edit to a callee, and would run damaged code. Here a file's name says
all that its code depends on, and a checksum is tested before anything is loaded.
"""

import gc
import hashlib
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite
import numba
from filelock import FileLock, Timeout
from llvmlite import binding as llvm
from numba.core import compiler, event, types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin
from platformdirs import user_cache_path

from phasebalance.errors import InputError

_LONGEST_WAIT = 30  # seconds; a process that compiles for longer may have been stopped
_CHECKSUM_BYTES = 32

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math: with every rounding spelled out, the bits do not depend on the vector width.
# No reference counting (_nrt): the kernel allocates nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
_PIECE_OPTIONS = _OPTIONS | {"nopython": True, "forceinline": True, "no_cpython_wrapper": True}
_SKIPPED = ("InlineClosureLikes", "MakeFunctionToJitFunction", "LiteralUnroll", "AnnotateTypes")


def cache_folder() -> Path:
    """A folder for this text of the kernel, and these compilers."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    digest = hashlib.sha256(repr(versions).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return _cache_root() / f"kernel-{digest.hexdigest()[:16]}"


def _cache_root() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen).expanduser()
    if not (usual := user_cache_path("phasebalance")).is_absolute():
        raise FileNotFoundError("there is no home directory")
    return usual


class CachedCode(NullCache):
    """The file of one function and signature, in the shape that numba asks of a cache."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        processor = cpu_target.target_context.codegen().magic_tuple()
        key = repr((function.__module__, function.__qualname__, signature, processor))
        self._path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"

    def read(self) -> Any:
        """None if the file is missing or damaged."""
        try:
            data = self._path.read_bytes()
        except OSError:
            return None
        checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(code) else None

    def write(self, content: Any) -> None:
        """The file appears whole or not at all, so that readers need no lock."""
        code = dumps(content)
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):  # the folder is read-only, or full
            try:
                draft.write_bytes(self._checksum(code) + code)
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self.read()) is None:
            return None
        context.refresh()
        return CompileResult._rebuild(context, *content)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            self.write(compiled._reduce())

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + code).digest()

    @contextmanager
    def one_at_a_time(self) -> Iterator[None]:
        """Lets one process compile what many lack. The lock only saves work, and so may fail."""
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                if not self._path.exists():
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(_acquire(FileLock(self._path.with_suffix(".lock"))))
            yield


def _acquire(lock: Any) -> Any:
    try:
        return lock.acquire(timeout=0)
    except Timeout:
        print(
            f"phasebalance: waiting up to {_LONGEST_WAIT} s for another process to compile",
            file=sys.stderr,
        )
        return lock.acquire(timeout=_LONGEST_WAIT)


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

    def as_bitcode(self, exported: str) -> bytes:
        """numba's helpers become private: in another process their names may mean other code."""
        module = self._final_module.clone()
        for function in module.functions:
            if not function.is_declaration and function.name != exported:
                function.linkage = "internal"
        return bytes(module.as_bitcode())

    def load_bitcode(self, code: bytes) -> None:
        self._final_module, self._finalized = llvm.parse_bitcode(code), True


class _PieceCompiler(compiler.CompilerBase):
    """numba's passes, without those for what the kernel never does, such as closures."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _SKIPPED]
        pipeline.finalize()
        return [pipeline]


class _Piece(NamedTuple):
    signature: Any
    description: Any
    library: Any


def _cache_of(function: Callable[..., Any], signature: tuple[Any, ...]) -> CachedCode | None:
    try:
        return CachedCode(function, signature)
    except (OSError, RuntimeError):  # no home directory
        return None


@cache
def _piece(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Piece:
    """Pieces are kept too. They serve all variants, so that a further one compiles in a second."""
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _PieceLibrary(target.codegen(), function.__qualname__)
    file = _cache_of(function, arguments)
    if file and (content := file.read()):
        signature, description, code = content
        library.load_bitcode(code)
        return _Piece(signature, description, library)
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), _PIECE_OPTIONS)
    flags.no_compile = True
    made = compiler.compile_extra(
        typing, target, function, arguments, None, flags, {}, library, _PieceCompiler
    )
    if file and not library.has_dynamic_globals:
        made.fndesc.typemap = made.fndesc.calltypes = None  # which cannot be pickled
        file.write((made.signature, made.fndesc, library.as_bitcode(made.fndesc.mangled_name)))
    return _Piece(made.signature, made.fndesc, library)


def inline(function: F) -> F:
    """Make a piece of the kernel, which is compiled into its callers.

    `numba.njit` would optimise each piece alone and make machine code of it, once more for each
    constant that it is called with. That takes three times as long, and the code is never run.
    """

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return _piece(function, tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        piece = _piece(function, signature.args)
        context.add_linking_libs([piece.library])
        return context.call_internal(builder, piece.description, signature, values)

    return function


class _Announcer(event.Listener):
    """Explains the wait, once in a process."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            message = "compiling a variant of the kernel (a few seconds; it is kept for next time)"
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
        variant = arguments[0]
        if variant not in self._compiled:
            with (
                _compiling,
                _no_collection(),
                event.install_listener("numba:compile", _Announcer()),
            ):
                if variant not in self._compiled:
                    self._compiled[variant] = self._load(tuple(map(numba.typeof, arguments)))
        return self._compiled[variant](*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but the kernel runs only as machine code; "
                "unset it, or set it to 0"
            )
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        file = _cache_of(self._function, signature)
        dispatcher._cache = file or NullCache()
        with file.one_at_a_time() if file else nullcontext():
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Callable[..., Any], dispatcher)
