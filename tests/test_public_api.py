"""Pins what programs may rely on. `python -m tests.test_public_api` prints the present list.

A line of public_api.txt may gain a keyword with a default, and none may be lost. A new name needs
no line until it is released.
"""

import dataclasses
import enum
import inspect
import pathlib

import pytest

import jaxmc as mc


def signature(function):
    whole = inspect.signature(function)
    words = []
    for parameter in whole.parameters.values():
        default = parameter.default
        if parameter.name != "self":
            named = inspect.isfunction(default)
            default = default.__name__ if named else default
            words.append(parameter.replace(annotation=whole.empty, default=default))
    return str(inspect.Signature(words))


def members(name, kind, inherited):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for attribute in sorted({*fields, *dir(kind)} - (inherited - {*vars(kind)})):
        if not attribute.startswith("_"):
            member = getattr(kind, attribute, None)
            yield f"{name}.{attribute}" + (signature(member) if inspect.isfunction(member) else "")


def describe(name, member):
    if inspect.ismodule(member):
        for inner in member.__all__:
            yield from describe(f"{name}.{inner}", getattr(member, inner))
    elif not inspect.isclass(member):
        yield name + signature(member)
    elif issubclass(member, enum.Enum):
        yield from (f"{name}.{item.name} = {item.value}" for item in member)
    else:
        bases = [base for base in member.__mro__[1:] if base.__name__ in mc.__all__]
        bases += [base for base in (RuntimeError, UserWarning) if issubclass(member, base)]
        made_by_users = (
            bases and issubclass(member, mc.Distribution) and member is not mc.Univariate
        )
        made = signature(member) if made_by_users else ""
        yield f"class {name}{made}" + (f": {bases[0].__name__}" if bases else "")
        yield from members(name, member, {*dir(bases[0] if bases else tuple)})


def public_api():
    return [
        line
        for prefix, module in (("", mc), ("plot.", mc.plot))
        for name in module.__all__
        for line in describe(prefix + name, getattr(module, name))
    ]


@pytest.mark.quick
def test_names_and_signatures_are_as_released():
    pinned = pathlib.Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert sorted(set(pinned) - set(public_api())) == []


@pytest.mark.quick
def test_no_other_name_is_offered():
    subpackages = {path.name for path in pathlib.Path(mc.__file__).parent.iterdir()}
    for module, private in ((mc, subpackages), (mc.plot, set())):
        shown = {name for name in vars(module) if not name.startswith("_")}
        assert shown - private <= set(module.__all__) <= shown


if __name__ == "__main__":
    print(*public_api(), sep="\n")
