import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from mfg_agents import registry
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.recipes.user_code import short_name
from mfg_agents.runs.folder import RunFolder, as_folder
from mfg_envs._support.checks import as_integer
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError
from mfg_scripts.options import InitFrom, Pairs, default_is, merged, read_pairs, read_toml, settings_beside
from mfg_scripts.run_report import report_run, resumable
from mfg_scripts.text import flag_of, slug

_CHECKPOINT_SECONDS = 30
_DEFAULT_DENSITY = "particles on a continuous game, exact for the exact agent, else monte-carlo"


def _choices(kind: str) -> object:
    return arg(help=f"One of {', '.join(registry.names(kind))}; or your own as MODULE:NAME or path/to/file.py:NAME.")


# An option holds None until it is given, which is how the command line wins over --config.
@dataclass
class Command:
    """Run a solver and an agent on a game, and store the run."""

    game: Annotated[Positional[str | None], default_is("the game in --config", "GAME")] = None
    """An id from `mfg list`, gym:ID for a Gymnasium environment, or your own as MODULE:NAME or path/to/file.py:NAME."""
    agent: Annotated[
        str | None, _choices("agent"), default_is("exact; a continuous game needs one named, such as ppo")
    ] = None
    iterations: Annotated[int | float | None, default_is(Recipe.iterations, "INT")] = None
    """Rounds to play."""
    seed: Annotated[int | float | None, default_is(Recipe.seed, "INT")] = None
    """The seed of the whole run."""
    out: Annotated[str | None, default_is("a new one under runs/")] = None
    """The run's folder."""
    game_args: Pairs = ()
    """Arguments of the game, such as n_states=50."""
    agent_args: Pairs = ()
    """Arguments of the agent, such as steps=1e5."""
    solver: Annotated[str | None, _choices("solver"), default_is(Recipe.solver)] = None
    solver_args: Pairs = ()
    """Arguments of the solver, such as rate=0.1, or starts=bumps for a policy that sees the crowd."""
    density: Annotated[str | None, _choices("density"), default_is(_DEFAULT_DENSITY)] = None
    density_args: Pairs = ()
    """Arguments of the density estimator, such as episodes=1e4 or particles=2000."""
    target: Annotated[float | None, default_is("play every round")] = None
    """Stop once exploitability is at most this."""
    checkpoint_seconds: Annotated[float | None, default_is(_CHECKPOINT_SECONDS)] = None
    """The time between checkpoints."""
    budget: Annotated[int | float | None, default_is("no limit", "STEPS")] = None
    """Stop once the agent has taken this many environment steps in all."""
    init_from: InitFrom = None
    """Start from the policy of this stored run."""
    config: Annotated[str | None, default_is("no file")] = None
    """A TOML file with any of these settings. The command line wins."""

    def _settings(self) -> dict[str, Any]:
        names = [field.name for field in fields(self) if field.name != "config"]
        path = None if self.config is None else as_path(self.config)
        settings = {} if path is None else settings_beside(path.parent, read_toml(path, names))
        for name in names:
            value = getattr(self, name)
            if name.endswith("_args"):
                settings[name] = merged(settings.get(name, {}), read_pairs(flag_of(name), value))
            elif value is not None:
                settings[name] = value
        if "game" not in settings:
            raise InputError("Name a game, as in `mfg train BeachBar-v0`. `mfg list` shows them.")
        return settings

    def run(self) -> int:
        settings = self._settings()
        out, seconds = settings.pop("out", None), settings.pop("checkpoint_seconds", _CHECKPOINT_SECONDS)
        settings["seed"] = as_integer("seed", settings.get("seed", Recipe.seed), 0)
        recipe = Recipe(**settings)
        iterations = as_integer("iterations", recipe.iterations, 0)
        with claimed_folder(recipe, out) as folder:
            place = folder.absolute()  # Before any plug-in can change the current folder.
            with resumable(folder):
                limits = {"target": recipe.target, "budget": recipe.budget, "checkpoint_seconds": seconds}
                result = recipe.build().run(iterations, place, progress=True, **limits)
        return report_run(result, folder)


def _claim(stem: str) -> Path:
    """Making the folder is what claims its name, so commands that start in the same second get one each."""
    number = 0
    while True:
        folder = Path("runs", f"{stem}-{number}" if number else stem)
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            number += 1


@contextmanager
def claimed_folder(recipe: Recipe, out: str | None) -> Iterator[Path]:
    """`out`, if it holds no run. By default a new folder under runs/, which goes again if the run never starts."""
    if out is not None:
        yield RunFolder.unused(out).path
        return
    parts = (recipe.game, recipe.agent or recipe.solver, time.strftime("%Y%m%d-%H%M%S"))
    had_runs = as_folder("runs").exists()
    folder = _claim("-".join(slug(short_name(part)) for part in parts))
    try:
        yield folder
    except BaseException:
        with suppress(OSError):  # Only an empty folder can be removed.
            folder.rmdir()
            if not had_runs:
                folder.parent.rmdir()
        raise
