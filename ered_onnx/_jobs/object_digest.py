"""A digest of a user's object, such as a transformation, that is the same in every process.

A pickle would not do: it omits a class's code and constants, and fails on a local class.
"""

import hashlib
import secrets
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis))


def _affects_results(name: str, member: object) -> bool:
    """Tell a class's real members from Python's bookkeeping, such as its line number."""
    clerical = name.startswith(("__", "_abc_")) and not isinstance(member, FunctionType)
    return not clerical and not isinstance(member, MemberDescriptorType)


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_library(thing: type | FunctionType) -> bool:
    """Whether it is installed code, which is identified by name rather than traversed."""
    package = str(thing.__module__).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = {"site-packages", "dist-packages"} & set(PurePath(file).parts)
    return package == "ered_onnx" or package in sys.stdlib_module_names or bool(installed)


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, type | FunctionType) and _is_library(thing):
        return [thing.__module__, thing.__qualname__, *_cells(thing)]
    match thing:
        case type():
            members = vars(thing).items()
            return [*thing.__bases__, {k: v for k, v in members if _affects_results(k, v)}]
        case FunctionType():
            read = {k: v for k, v in thing.__globals__.items() if k in _names(thing.__code__)}
            defaults = [thing.__defaults__, thing.__kwdefaults__]
            return [thing.__code__, *defaults, sorted(read.items()), *_cells(thing)]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case ModuleType() | np.ufunc():
            return [thing.__name__]
        case staticmethod() | classmethod():
            return [thing.__func__]
        case property():
            return [thing.fget]
        case cached_property():
            return [thing.func]
        case list() | tuple():
            return list(thing)
        case dict():
            return [part for item in thing.items() for part in item]
        case set() | frozenset():
            return sorted(map(object_digest, thing))
    if hasattr(thing, "__array__") and not (array := np.asarray(thing)).dtype.hasobject:
        return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()]
    reduced = thing.__reduce_ex__(2)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _cells(thing: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(thing, "__closure__", None) or ()]


def object_digest(root: object) -> str:
    """Hash an object's attributes and its class's code. If that fails, return a random digest."""
    digest, waiting = hashlib.sha256(), [root]
    seen: dict[int, tuple[int, object]] = {}  # holding the objects keeps their ids their own
    while waiting:
        thing = waiting.pop()
        if type(thing) in _PLAIN:
            digest.update(f"{thing!a};".encode())
        elif id(thing) in seen:
            digest.update(f"@{seen[id(thing)][0]};".encode())
        else:
            if type(thing) is not tuple:  # whether equal tuples are one object is up to Python
                seen[id(thing)] = len(seen), thing
            try:
                parts = _parts(thing)
            except Exception:  # the caller's code, which can raise anything
                return secrets.token_hex(32)
            digest.update(f"{type(thing).__name__}({len(parts)};".encode())
            waiting += parts
    return digest.hexdigest()
