"""The public names, their signatures and the commands' flags, in a form that can be stored and compared."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import mfg_agents
import mfg_envs
from mfg_scripts.cli import COMMANDS

MODULES = ("mfg_envs", "mfg_envs.games", "mfg_agents")


def signature(function):
    """[name, kind, default] for each parameter."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def find(path):
    module, _, dotted = path.partition(":")
    thing = importlib.import_module(module)
    for name in dotted.split("."):
        thing = getattr(thing, name)
    return thing


def flags(command):
    fields = dataclasses.fields(importlib.import_module(f"mfg_scripts.commands.{command}").Command)
    return [field.name for field in fields]


def objects():
    """One of each kind of object that a program is handed. Many have a private class, and all have attributes."""
    finite = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    continuous = mfg_envs.make_game("Execution-v0", horizon=2)
    stored = Path(__file__).with_name("stored-runs")
    made = {
        "finite game": finite,
        "continuous game": continuous,
        "scenario graph": finite.scenarios,
        "grid": finite.grid,
        "crowd env": mfg_envs.make_crowd_env(finite, mfg_envs.uniform_policy(finite)),
        "crowd vector env": mfg_envs.make_crowd_env(finite, mfg_envs.uniform_policy(finite), num_envs=2),
        "bounds": mfg_envs.exploitability_bounds(finite, mfg_envs.uniform_policy(finite)),
    }
    for kind, game in (("finite", finite), ("continuous", continuous)):
        made[f"{kind} env"] = mfg_envs.make_env(game)
        made[f"{kind} vector env"] = mfg_envs.make_vec_env(game)
        made[f"{kind} parallel env"] = mfg_envs.parallel_env(game, 2)
    made["continuous crowd"] = made["continuous env"].crowd
    made["continuous scores"] = mfg_envs.score_policy(continuous, lambda rows: 0 * rows[:, 1:])
    made["bound"] = made["bounds"].lower
    for kind, run in (("finite", "1/exact"), ("continuous", "2/execution"), ("many starts", "2/many-starts")):
        made[f"{kind} result"] = mfg_agents.load_run(stored / run)
    for name in ("FictitiousPlay", "MirrorDescent", "AutoSolver", "ConvexSolver"):
        made[name] = getattr(mfg_agents, name)(finite)
    for name in ("ExactAgent", "QLearningAgent", "DynaAgent", "SB3Agent", "MonteCarloDensity", "ParticleDensity"):
        made[name] = getattr(mfg_agents, name)()
    return made


def _our_classes(cls):
    return [each for each in cls.__mro__ if each.__module__.startswith("mfg_")]


def _members(cls):
    """The public names that this package's classes define, and not those of Gymnasium or another library."""
    return {name for each in _our_classes(cls) for name in vars(each) if not name.startswith("_")}


def _call_of(thing):
    return signature(thing) if inspect.isfunction(thing) or inspect.ismethod(thing) else None


def _names():
    paths = [f"{module}:{name}" for module in MODULES for name in importlib.import_module(module).__all__]
    for game in ("BeachBar-v0", "Execution-v0"):
        # Users' stored EnvSpecs hold these paths.
        spec = mfg_envs.make_env(mfg_envs.make_game(game, horizon=2)).spec
        paths += [spec.entry_point, spec.vector_entry_point]
    names = {}
    for path in paths:
        thing = find(path)
        names[path] = _call_of(thing)
        if inspect.isclass(thing):
            constructor = ["__init__"] if any("__init__" in vars(each) for each in _our_classes(thing)) else []
            for name in [*constructor, *sorted(_members(thing))]:
                names[f"{path}.{name}"] = _call_of(getattr(thing, name))
    return names


def _documented(thing, manual):
    """The object's methods and attributes that the manual or its class's docstring names."""
    docstrings = "\n".join(each.__doc__ or "" for each in _our_classes(type(thing)))
    own = _members(type(thing)) | {name for name in getattr(thing, "__dict__", ()) if not name.startswith("_")}
    named = {*re.findall(r"[`.](\w+)", manual + docstrings), *re.findall(r"^ +(\w+):", docstrings, re.MULTILINE)}
    named.update(getattr(thing, "_fields", ()))
    found = {name: getattr(thing, name) for name in sorted(own & named) if hasattr(thing, name)}
    # A class method belongs to the class, which is either private or among the names.
    return {name: _call_of(each) for name, each in found.items() if getattr(each, "__self__", None) is not type(thing)}


def snapshot(root):
    """The interface of the imported packages, whose manual is under `root`."""
    manual = "\n".join(page.read_text(encoding="utf-8") for page in [root / "README.md", *root.glob("docs/*.md")])
    members = {
        f"{kind}:{name}": call for kind, thing in objects().items() for name, call in _documented(thing, manual).items()
    }
    commands = {command: flags(command) for command in COMMANDS}
    return {"names": _names(), "members": members, "flags": commands, "games": mfg_envs.list_games()}
