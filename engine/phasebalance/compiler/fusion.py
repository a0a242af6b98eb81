"""`@fused`: a NumPy formula that runs as one compiled loop, once it has seen many members.

NumPy goes over all members for each operation, and keeps each result in memory. Here the formula
is called once on arrays of symbols, which write down its operations as LLVM's vector code. They
are the same operations in the same order, so the results are the same to the last bit.

A formula takes arrays with the member first, and numbers. It treats each member alone, branches
only on shapes and on arguments that are a plain True or False, and keeps to arithmetic,
comparisons, `np.where`, indexing and reductions over the agents. Anything else raises an error.
"""

import ctypes
from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

WORTH_COMPILING = 2**20  # members, by when NumPy has spent about as long as compiling takes
_FEWEST = 1024  # members in a call; for fewer NumPy is as quick
_MOST_AGENTS = 7  # from 8 on, NumPy may add in another order
_WIDTH = 8
_NUMBERS, _FLAGS, _BYTES = (f"<{_WIDTH} x {kind}>" for kind in ("double", "i1", "i8"))

_INTRINSICS = {np.absolute: "fabs", np.sqrt: "sqrt", np.rint: "rint", np.floor: "floor"}
_ON_NUMBERS = {np.add: "fadd", np.subtract: "fsub", np.multiply: "fmul", np.divide: "fdiv"}
_COMPARISONS = {
    **{np.less: "olt", np.less_equal: "ole", np.greater: "ogt", np.greater_equal: "oge"},
    **{np.equal: "oeq", np.not_equal: "une"},
}
_ON_FLAGS = {np.bitwise_and: "and", np.logical_and: "and", np.bitwise_or: "or", np.logical_or: "or"}


class _Symbol:
    """One value of each member in a vector."""

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def _refuse(self, *_: Any) -> Any:
        raise TypeError("a fused formula cannot branch on values, or pass them to np.asarray")

    __bool__ = __eq__ = __ne__ = _refuse


def _constant(value: Any) -> _Symbol:
    if isinstance(value, bool | np.bool_):
        return _Symbol(_FLAGS, f"splat (i1 {int(value)})")
    return _Symbol(_NUMBERS, f"splat (double 0x{int(np.float64(value).view(np.uint64)):016X})")


class _Loop:
    """The body of the loop over the members, as it is written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.columns = 0  # that it reads or writes; it is given the address of each

    def _add(self, kind: str, instruction: str) -> _Symbol:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return _Symbol(kind, name)

    def _next_column(self, element: str, offset: str) -> str:
        entry = self._add("ptr", f"getelementptr ptr, ptr %columns, i64 {self.columns}")
        column = self._add("ptr", f"load ptr, ptr {entry.name}")
        self.columns += 1
        return self._add("ptr", f"getelementptr {element}, ptr {column.name}, i64 {offset}").name

    def load(self, is_flag: bool, is_shared: bool) -> _Symbol:
        """The next column's values. One that all members share holds a single vector."""
        address = self._next_column("i8" if is_flag else "double", "0" if is_shared else "%first")
        if not is_flag:
            return self._add(_NUMBERS, f"load {_NUMBERS}, ptr {address}, align 8")
        stored = self._add(_BYTES, f"load {_BYTES}, ptr {address}, align 1")
        return self._add(_FLAGS, f"icmp ne {_BYTES} {stored.name}, zeroinitializer")

    def store(self, value: _Symbol) -> None:
        address = self._next_column("i8" if value.kind == _FLAGS else "double", "%first")
        if value.kind == _FLAGS:
            value = self._add(_BYTES, f"zext {_FLAGS} {value.name} to {_BYTES}")
        self.lines.append(f"store {value.kind} {value.name}, ptr {address}, align 1")

    def _number(self, value: _Symbol) -> str:
        if value.kind == _FLAGS:
            value = self._add(_NUMBERS, f"uitofp {_FLAGS} {value.name} to {_NUMBERS}")
        return value.name

    def apply(self, operation: Any, *given: Any) -> _Symbol:
        """Write down one of NumPy's operations."""
        values = [value if isinstance(value, _Symbol) else _constant(value) for value in given]
        if operation is np.where:
            condition, *choices = values
            typed = ", ".join(f"{_NUMBERS} {self._number(choice)}" for choice in choices)
            return self._add(_NUMBERS, f"select {_FLAGS} {condition.name}, {typed}")
        if operation in (np.minimum, np.maximum):
            first, second = values
            wins = self.apply(np.less if operation is np.minimum else np.greater, first, second)
            is_nan = self.apply(np.not_equal, first, first)
            return self.apply(np.where, self.apply(np.logical_or, wins, is_nan), first, second)
        if operation is np.isfinite:
            return self.apply(np.less, self.apply(np.absolute, *values), np.inf)
        if operation is np.invert:
            return self._add(_FLAGS, f"xor {_FLAGS} {values[0].name}, splat (i1 1)")
        if operation in _ON_FLAGS:
            names = ", ".join(value.name for value in values)
            return self._add(_FLAGS, f"{_ON_FLAGS[operation]} {_FLAGS} {names}")
        operands = f"{_NUMBERS} {', '.join(map(self._number, values))}"
        if operation in _COMPARISONS:
            return self._add(_FLAGS, f"fcmp {_COMPARISONS[operation]} {operands}")
        if operation in _INTRINSICS:
            function = f"@llvm.{_INTRINSICS[operation]}.v{_WIDTH}f64"
            return self._add(_NUMBERS, f"call {_NUMBERS} {function}({operands})")
        if operation is np.negative:
            return self._add(_NUMBERS, f"fneg {operands}")
        if operation not in _ON_NUMBERS:
            raise TypeError(f"a fused formula cannot use {operation.__name__}")
        return self._add(_NUMBERS, f"{_ON_NUMBERS[operation]} {operands}")

    def as_function(self) -> str:
        """The last vector ends with the last member, and so may overlap the one before it."""
        head = [
            "define void @formula(ptr noalias %columns, i64 %count) #0 {",
            "entry:",
            f"%last = sub i64 %count, {_WIDTH}",
            "br label %loop",
            "loop:",
            "%done = phi i64 [0, %entry], [%next, %loop]",
            "%fits = icmp slt i64 %done, %last",
            "%first = select i1 %fits, i64 %done, i64 %last",
        ]
        tail = [f"%next = add i64 %done, {_WIDTH}", "br i1 %fits, label %loop, label %exit"]
        return "\n".join([*head, *self.lines, *tail, "exit:", "ret void", "}"])


def _traced_type(loop: _Loop) -> type[np.ndarray]:
    """Arrays of symbols for one member. NumPy itself indexes and broadcasts them."""

    def elementwise(operation: Any, inputs: Any) -> np.ndarray:
        function = np.frompyfunc(partial(loop.apply, operation), len(inputs), 1)
        return function(*map(np.asarray, inputs)).view(Traced)

    class Traced(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
            if method == "__call__" and not options:
                return elementwise(ufunc, inputs)
            if method != "reduce" or options["axis"] not in (1, -1) or self.ndim != 2:
                raise TypeError("a fused formula can only reduce over the agents, and not in place")
            total = reduce(ufunc, self.T)
            return total[:, None] if options.get("keepdims") else total

        def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
            if function is np.where:
                return elementwise(function, args)
            return super().__array_function__(function, types, args, kwargs)

    return Traced


def _is_shared(values: np.ndarray) -> bool:
    return not values.ndim or len(values) == 1 or not values.strides[0]


def _form_of(argument: Any) -> Any:
    """All that the code depends on; None for what it cannot take."""
    if isinstance(argument, bool):
        return argument
    values = np.asarray(argument)
    if values.dtype.char not in "d?" or values.shape[1:] > (_MOST_AGENTS,) or values.ndim > 2:
        return None
    return values.shape[1:], values.dtype == bool, _is_shared(values)


class _Compiled:
    """A formula's machine code, for arguments of some forms."""

    def __init__(self, formula: Callable[..., Any], forms: tuple[Any, ...]) -> None:
        from phasebalance.compiler.emitter import MachineCode  # which imports numba

        loop = _Loop()
        traced = _traced_type(loop)

        def symbols(shape: tuple[int, ...], is_flag: bool, is_shared: bool) -> np.ndarray:
            columns = [loop.load(is_flag, is_shared) for _ in np.ndindex(shape)]
            return np.array(columns, object).reshape(1, *shape).view(traced)

        found = formula(*(form if isinstance(form, bool) else symbols(*form) for form in forms))
        self._is_tuple = isinstance(found, tuple)
        self._results = []  # the shape and the type of each
        for result in found if self._is_tuple else [found]:
            for symbol in result.flat:
                loop.store(symbol)
            self._results.append((result.shape[1:], bool if symbol.kind == _FLAGS else float))
        self._code = MachineCode({"formula": loop.as_function()})
        self._addresses = ctypes.c_void_p * loop.columns
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        self._function = signature(self._code.addresses["formula"])

    def __call__(self, count: int, arguments: tuple[Any, ...]) -> Any:
        arrays = [_in_columns(each, count) for each in arguments if not isinstance(each, bool)]
        results = [np.empty((count, *shape), kind, "F") for shape, kind in self._results]
        addresses: list[int] = []
        for values in (*arrays, *results):
            start = values.ctypes.data
            addresses += range(start, start + values.nbytes, len(values) * values.itemsize)
        self._function(self._addresses(*addresses), count)
        return tuple(results) if self._is_tuple else results[0]


def _in_columns(argument: Any, count: int) -> np.ndarray:
    values = np.asarray(argument)
    if _is_shared(values):
        vector = np.empty((_WIDTH, *values.shape[1:]), values.dtype, "F")
        vector[:] = values[0] if values.ndim else values
        return vector
    if len(values) != count:
        raise ValueError(f"a fused formula was given {len(values)} members, and {count}")
    return np.asfortranarray(values)


def fused(formula: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a formula as one compiled loop, where that pays. Its first argument has the members.

    >>> spread = fused(lambda values: values.max(axis=1) - values.min(axis=1))
    >>> spread(np.array([[1.0, 4.0, 2.0]]))
    array([3.])
    """
    compiled: dict[Any, _Compiled] = {}
    members_seen = 0

    @wraps(formula)
    def run(*arguments: Any) -> Any:
        nonlocal members_seen
        shape = np.shape(arguments[0])
        count = shape[0] if shape else 0
        members_seen += count
        if count < _FEWEST or members_seen < WORTH_COMPILING:
            return formula(*arguments)  # type: ignore[call-arg]
        forms = tuple(map(_form_of, arguments))
        if None in forms:
            return formula(*arguments)  # type: ignore[call-arg]
        if forms not in compiled:
            compiled[forms] = _Compiled(formula, forms)
        return compiled[forms](count, arguments)

    return run  # type: ignore[return-value]
