"""The hash by which a sweep knows a run. Whatever changes it makes a new run, beside the earlier one."""

import hashlib
import json
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np

from mfg_agents import SB3Agent, Solver
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.recipes.user_code import source_file
from mfg_envs import Game, population_flow
from mfg_envs.finite.tables import legal_actions, reward_table
from mfg_envs.games.registry import is_gymnasium_id

# Another processor may round a game's sums otherwise.
_DECIMALS = 8


def _python_files(folder: Path) -> list[Path]:
    """A folder with none ends the search, so that it enters no virtual environment and no folder of runs."""
    files = sorted(file for file in folder.glob("[!.]*.py") if file.is_file())
    below = sorted(each for each in folder.glob("[!.]*/") if not each.is_symlink()) if files else []
    return files + [file for each in below for file in _python_files(each)]


def code_of(source: str) -> dict[str, bytes]:
    """By relative path, the Python files in the folder or the package of a plug-in that has been loaded."""
    file = source_file(source)
    if file is None:
        module = sys.modules[source.partition(":")[0]]
        package = sys.modules[module.__name__.partition(".")[0]]
        file = Path(package.__file__ or str(module.__file__))  # A namespace package has no file.
    file = file.resolve()
    folder = file.parent
    files = [file, *([] if folder.name in ("site-packages", "dist-packages") else _python_files(folder))]
    return {each.relative_to(folder).as_posix(): each.read_bytes() for each in files}


def _sums_over(game: Game) -> list[float]:
    """Randomly weighted sums of flows and of their rewards, under policies from nearly uniform to nearly pure."""
    rng, legal = np.random.default_rng(0), legal_actions(game)
    legal = np.array(True) if legal is None else legal
    sums = [game.discount]
    for sharpness in (1, 10, 100):
        choices = np.broadcast_to(np.exp(sharpness * rng.random(game.shape[1:])) * legal, game.shape)
        flow = population_flow(game, choices / choices.sum(axis=-1, keepdims=True))
        # arcsinh keeps a huge penalty from drowning the other rewards.
        rewards = np.where(legal, np.arcsinh(reward_table(game, np.arange(game.shape[0]), flow)), 0.0)
        sums += [float(np.vdot(rng.random(table.shape) - 0.5, table)) for table in (flow, rewards, game.node_weight)]
    return sums


def _fingerprint(solver: Solver) -> list[float]:
    """Numbers that change with a game's rules, and so with the data that it reads."""
    with suppress(Exception):  # Faulty rules are for the run to report: they must not stop the study's other runs.
        sums = _sums_over(solver.game) if isinstance(solver.game, Game) else solver.problem.fingerprint()
        return [] if sums is None else [round(each, _DECIMALS) + 0.0 for each in np.arcsinh(sums).tolist()]
    return []


def _files_among(arguments: dict[str, object]) -> list[bytes]:
    """The contents of each file that an argument names."""
    contents = []
    for value in arguments.values():
        with suppress(OSError, ValueError):
            if isinstance(value, str) and Path(value).is_file():
                contents.append(Path(value).read_bytes())
    return contents


def digest_of(recipe: Recipe, solver: Solver) -> str:
    """Of the recipe's settings with their defaults, the packages' versions, and the plug-ins' code and data.

    `solver` is built from `recipe`. The seed does not count, nor does the place of the code.
    """
    config, sources = solver.describe(recipe.iterations, recipe.target, 0), recipe.own_parts()
    settings: dict[str, object] = {"recipe": recipe.digest(config)}
    packages = {
        "mfg-envs": True,
        "gymnasium": is_gymnasium_id(recipe.game),
        "stable-baselines3": isinstance(getattr(solver, "agent", None), SB3Agent),
    }
    settings["versions"] = [metadata.version(name) for name, is_used in packages.items() if is_used]
    settings["fingerprint"] = _fingerprint(solver) if "game" in sources else None
    for part, source in sources.items():
        arguments, file_name = config[part]["arguments"], Path(source.rpartition(":")[0]).name
        contents = [*code_of(source).values(), *_files_among(arguments)]
        digests = [hashlib.sha256(each).hexdigest() for each in contents]
        settings[part] = [file_name, digests]
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]
