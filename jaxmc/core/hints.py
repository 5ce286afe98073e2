"""Errors that say what to write or install, for habits brought from NumPy and SciPy."""

import difflib
import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_OTHER_OPERATORS = ("lt", "le", "gt", "ge", "neg", "abs", "round", "len", "iter", "getitem")


class AttributeHints:
    """Answers a missing attribute with its counterpart here, or with the nearest spelling."""

    # What to write in place of each name that other libraries have.
    _instead: ClassVar[Mapping[str, str]] = {}

    if not TYPE_CHECKING:  # Type checkers would take every name to exist.

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name):
                # A property that raised AttributeError comes here too, and keeps its message.
                return object.__getattribute__(self, name)
            public = [known for known in dir(self) if not known.startswith("_")]
            near = difflib.get_close_matches(name, public, n=1, cutoff=0.8)
            advice = self._instead.get(name, f"`.{near[0]}`" if near else "")
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}."
                + (f" Use {advice}." if advice else "")
            )


class NotAnArray(AttributeHints):
    """Refuses arithmetic and indexing, which would drop the weights or the error bar."""

    _refusal: ClassVar[str]

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length.


def _refuse(self: NotAnArray, *arguments: Any, **options: Any) -> NoReturn:
    raise TypeError(self._refusal)


# Set from outside the class, so that type checkers still reject these operations.
for _name in (*_ARITHMETIC, *(f"r{x}" for x in _ARITHMETIC), *_OTHER_OPERATORS, "array_ufunc"):
    setattr(NotAnArray, f"__{_name}__", _refuse)


def optional_library(name: str, caller: str) -> Any:
    """Imports a library that jaxmc does not depend on."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        message = f"{caller} needs {name}. Install it with `pip install {name}`."
        raise ModuleNotFoundError(message, name=name) from error
