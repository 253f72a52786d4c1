"""Addresses of compiled functions."""

import ctypes
import importlib
from typing import Any


def _address(source: Any, name: str) -> int:
    if isinstance(source, str):
        module, _, function = source.partition(":")
        exported = getattr(importlib.import_module(module), "__pyx_capi__", {})
        if function not in exported:
            raise ValueError(f"{name}: module {module} has no 'cdef api' function {function!r}")
        source = exported[function]
    if type(source).__name__ == "PyCapsule":
        api, prototype = ctypes.pythonapi, ctypes.PYFUNCTYPE
        get_name = prototype(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
        get = prototype(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
            ("PyCapsule_GetPointer", api)
        )
        source = get(source, get_name(source))
    elif hasattr(source, "argtypes") or isinstance(source, ctypes.c_void_p):
        source = ctypes.cast(source, ctypes.c_void_p).value or 0
    address = getattr(source, "address", source)
    if type(address) is not int:
        raise TypeError(f"{name} must be a compiled function, not {source!r:.60}")
    if address <= 0:
        raise ValueError(f"{name} is a null pointer")
    return address


class Pointer:
    """An address, with the object that keeps it valid."""

    def __init__(self, source: Any, name: str) -> None:
        self.source, self.name = source, name
        self.address = _address(source, name)

    def __deepcopy__(self, memo: object) -> "Pointer":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.source, str):
            raise TypeError(
                f"cannot pickle {self.name}: an address means nothing in another process; "
                'give a Cython function as "module:name" instead'
            )
        return Pointer, (self.source, self.name)
