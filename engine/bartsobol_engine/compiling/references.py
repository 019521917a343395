"""Pass a named tuple between the steps of a kernel by its address.

numba spreads a tuple over one argument for each word of each array in it. With dozens of arrays,
every call would copy hundreds of words, and compiling the calls would take most of the time.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    """Has the attributes of the tuple. Those that are named tuples are references too."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.instance_class = target.instance_class
        super().__init__(f"&{target}")

    def field(self, name: str) -> Any:
        """Return the type of an attribute."""
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _Address(models.PrimitiveModel):
    """In machine code, a reference is a pointer to the tuple."""

    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba the types of a reference's attributes."""

    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.field(name) if name in kind.target.fields else None


@lower_getattr_generic(_Reference)
def _get_field(context: Any, builder: Any, kind: _Reference, value: Any, name: str) -> Any:
    """Emit the code that reads an attribute."""
    address = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    if isinstance(kind.field(name), _Reference):
        return address
    field = builder.load(address)
    if context.enable_nrt:
        context.nrt.incref(builder, kind.field(name), field)
    return field


@intrinsic
def by_reference(_context: Any, target: Any) -> Any:
    """Return a stand-in for a named tuple, which lasts until the calling function returns."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(target)(target), emit
