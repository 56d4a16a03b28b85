"""The docstrings are the API reference, so each public name has one that leaves nothing out."""

import dataclasses
import inspect
import re

import pytest

import mfg_agents

PUBLIC = {name: getattr(mfg_agents, name) for name in mfg_agents.__all__}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}


def our_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("mfg_")]


def members_of(cls):
    """Each public member, as the class or the nearest of its bases defines it."""
    members = {name: each for base in reversed(our_bases(cls)) for name, each in vars(base).items()}
    return {name: getattr(each, "__func__", each) for name, each in members.items() if not name.startswith("_")}


def is_method_or_property(member):
    return inspect.isfunction(member) or isinstance(member, property)


def entries(thing, heading):
    """The names under one heading of its own docstring."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", inspect.cleandoc(thing.__doc__ or ""), re.MULTILINE)
    return re.findall(r"^    \*{0,2}(\w+): \S", section[1], re.MULTILINE) if section else []


def parameters_of(thing):
    if inspect.isclass(thing):
        # A dataclass lists its fields as attributes, and a protocol takes no arguments.
        has_constructor = any(
            getattr(vars(base).get("__init__"), "__module__", None) == base.__module__ for base in our_bases(thing)
        )
        if dataclasses.is_dataclass(thing) or not has_constructor:
            return []
    elif isinstance(thing, property):
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


DOCUMENTED = PUBLIC | {
    f"{class_name}.{name}": member
    for class_name, cls in CLASSES.items()
    for name, member in members_of(cls).items()
    if is_method_or_property(member)
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_name_has_a_docstring_with_exactly_its_parameters(name):
    thing = DOCUMENTED[name]
    assert thing.__doc__
    assert not thing.__doc__.startswith(f"{name}("), "This docstring is the one that dataclasses make up."
    assert sorted(entries(thing, "Args")) == sorted(parameters_of(thing))


@pytest.mark.parametrize("name", CLASSES)
def test_each_public_attribute_is_described(name):
    cls = CLASSES[name]
    members, bases = members_of(cls), our_bases(cls)
    attributes = set(members)
    described = {name for name, member in members.items() if is_method_or_property(member)}
    for base in bases:
        attributes.update(inspect.get_annotations(base), re.findall(r"\bself\.(\w+)", inspect.getsource(base)))
        described.update(entries(base, "Args"), entries(base, "Attributes"))
    assert {each for each in attributes - described if not each.startswith("_")} == set()
