"""What is fixed when the kernel is compiled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
from numba.core import types
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox


class Form(NamedTuple):
    """Compiled code reads these as constants, so what is not asked for costs nothing."""

    agents: int  # a known count unrolls the loops and keeps the group in registers; 0 for any
    wide: bool  # the lanes hold the agents of one large member, and not one agent of many members
    positions: bool
    turning: bool  # ω ≠ 0
    overtones: bool  # the law has harmonics above the first


@dataclass(frozen=True)
class Specialised:
    """A form as an entry point's argument. numba sees each as a type of its own."""

    form: Form


class _SpecialisedType(types.Type):
    def __init__(self, form: Form) -> None:
        self.form = form
        super().__init__(repr(form))


register_model(_SpecialisedType)(models.OpaqueModel)
typeof_impl.register(Specialised)(lambda specialised, _: _SpecialisedType(specialised.form))
unbox(_SpecialisedType)(lambda kind, _, c: NativeValue(c.context.get_dummy_value()))


@intrinsic
def constant_form(_: Any, specialised: Any) -> Any:
    kind = numba.typeof(specialised.form)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_generic(builder, kind, specialised.form)

    return kind(specialised), lower
