"""`functools.cached_property` holds a lock before Python 3.12, so a class that uses it cannot be sent by value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class lazy(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        found = vars(instance)[self._compute.__name__] = self._compute(instance)
        return found
