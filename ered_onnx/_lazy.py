"""A value that is worked out when it is first asked for."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

_T = TypeVar("_T")


class lazy(Generic[_T]):
    """Python 3.11's `cached_property` has one lock for a whole class, so tiles would take turns."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _T:
        if instance is None:  # asked of the class, as by help()
            return cast(_T, self)
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
