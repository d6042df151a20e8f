"""Keep a released argument or attribute working under the name that it was released with."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Renamed = TypeVar("Renamed", bound=Callable[..., Any])


def formerly(**new_names: str) -> Callable[[Renamed], Renamed]:
    """Decorate with old="new": a function's keywords, or a class's attributes and keywords."""

    def accepting_old_keywords(function: Any) -> Any:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for old in new_names.keys() & keywords.keys():
                keywords[new_names[old]] = keywords.pop(old)
            return function(*arguments, **keywords)

        return call

    def decorate(renamed: Any) -> Any:
        if not isinstance(renamed, type):
            return accepting_old_keywords(renamed)
        for old, new in new_names.items():
            setattr(renamed, old, _alias(new))
        for constructor in {"__new__", "__init__", "_replace"} & vars(renamed).keys():
            setattr(renamed, constructor, accepting_old_keywords(getattr(renamed, constructor)))
        return renamed

    return decorate


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, to: setattr(self, name, to))
