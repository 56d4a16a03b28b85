"""The docstrings are the API reference, so every public name has one, and it describes every parameter."""

import inspect
import re
from functools import cached_property

import pytest

import mfg_envs
from mfg_envs import arrays, games
from mfg_envs.envs.env import MeanFieldEnv, MeanFieldVectorEnv
from mfg_envs.envs.parallel import CrowdEnv

ALIASES = ("Flow", "Policy")
ENVIRONMENTS = (MeanFieldEnv, MeanFieldVectorEnv, CrowdEnv)
PUBLIC = {name: getattr(module, name) for module in (mfg_envs, games) for name in module.__all__ if name not in ALIASES}
PUBLIC |= {kind.__name__: kind for kind in ENVIRONMENTS}
HEADINGS = ["States", "Actions", "Dynamics", "Reward", "Start", "Common noise"]


def our_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("mfg_envs")]


def public_members(kind):
    """The methods and properties that this package gives the class."""
    members = {name: member for base in reversed(our_bases(kind)) for name, member in vars(base).items()}
    return [
        name
        for name, member in members.items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, classmethod | property | cached_property))
    ]


def member_docstring(kind, name):
    """An override may rely on the docstring of our own base class, but not on that of another library's."""
    docstrings = [vars(base)[name].__doc__ for base in our_bases(kind) if name in vars(base)]
    return inspect.cleandoc(next(filter(None, docstrings), ""))


def described(docstring, title):
    section = re.search(rf"^{title}:\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^    \**(\w+): ", section[1], re.MULTILINE) if section else []


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def check_function(function, docstring):
    assert docstring
    assert described(docstring, "Args") == parameters(function)
    if inspect.signature(function).return_annotation is not None:
        assert "\nReturns:\n" in docstring


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_parameters(name):
    thing = PUBLIC[name]
    docstring = inspect.cleandoc(thing.__doc__ or "")
    assert docstring
    if inspect.isfunction(thing):
        check_function(thing, docstring)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        is_named_tuple = issubclass(thing, tuple)
        fields = list(thing._fields) if is_named_tuple else parameters(thing.__init__)
        assert fields in (described(docstring, "Args"), described(docstring, "Attributes"))


@pytest.mark.parametrize(
    ("name", "member"),
    [(name, member) for name, kind in PUBLIC.items() if inspect.isclass(kind) for member in public_members(kind)],
)
def test_a_public_member_describes_its_parameters(name, member):
    docstring, value = member_docstring(PUBLIC[name], member), getattr(PUBLIC[name], member)
    assert docstring
    if inspect.isroutine(value) and not isinstance(value, cached_property):
        check_function(value, docstring)


@pytest.mark.parametrize("name", ALIASES)
def test_a_type_alias_has_the_comment_that_the_reference_shows(name):
    assert re.search(rf"^#: .*\n{name}: TypeAlias", inspect.getsource(arrays), re.MULTILINE)


@pytest.mark.parametrize(
    "name", sorted({*games.__all__} - {"CustomGame", "GraphonGame", "from_gymnasium", "from_mfglib", "with_signals"})
)
def test_every_game_has_the_same_headings(name):
    headings = re.findall(r"^- \*\*(.+?)\.\*\*", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert headings[: len(HEADINGS)] == HEADINGS
    assert headings[-1] == "Source"
