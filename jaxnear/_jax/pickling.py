"""Pickles that name a public class by its public name, so that its module is free to move.

Overwriting `__module__` would do that too, but `inspect.getsource` would then look in the wrong file.
"""

import abc
import copyreg
import enum
import pkgutil
import sys
from typing import Any

_PACKAGE = __name__.partition(".")[0]


class PubliclyPickled(abc.ABCMeta):
    """The metaclass of such classes. It derives from `ABCMeta`, so that a subclass may also be an `ABC`."""


class PubliclyPickledEnum(enum.EnumType):
    """The same for an enumeration."""


def _reduce(cls: type) -> str | tuple[Any, ...]:
    is_public = vars(sys.modules[_PACKAGE]).get(cls.__name__) is cls
    return (pkgutil.resolve_name, (f"{_PACKAGE}:{cls.__name__}",)) if is_public else cls.__qualname__


copyreg.pickle(PubliclyPickled, _reduce)
copyreg.pickle(PubliclyPickledEnum, _reduce)
