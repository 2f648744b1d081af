"""A cached property for objects that several threads prepare side by side."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property
else:
    import functools

    class cached_property(functools.cached_property):
        """As in Python 3.12. That of 3.11 has one lock for all instances, so the threads would take turns."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]
