from dataclasses import dataclass, fields
from typing import Annotated

from tyro.conf import FlagCreatePairsOff, Positional, arg

from mfg_agents import AutoSolver, find_equilibria
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.runs.folder import RunFolder
from mfg_agents.solvers.auto import ENOUGH_ROUNDS
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError
from mfg_scripts.commands import train
from mfg_scripts.options import Count, InitFrom, Pairs, default_is, read_pairs
from mfg_scripts.outputs import require_room_for_texts, write_output
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.text import flag_of, markdown_table

_TABLE, _OPENING = "equilibria.md", "| run | welfare | exploitability | stable |"
# What each question takes, beside the options that all share.
_TAKES = {
    "--all": ("--tries",),
    "--optimum": ("--tries", "--max-seconds", "--init-from"),
    "--sees-crowd": ("--starts", "--max-sweeps", "--max-seconds", "--init-from"),
    "an equilibrium": ("--temperature", "--max-sweeps", "--max-seconds", "--init-from"),
}


@dataclass
class Command:
    """Find an equilibrium of a finite game, with nothing to tune. The exit status is 1 if it falls short."""

    game: Annotated[Positional[str], arg(metavar="GAME")]
    """An id from `mfg list`, gym:ID for a Gymnasium environment, or your own as MODULE:NAME or path/to/file.py:NAME."""
    tolerance: float = 1e-6
    """The exploitability to reach, as a share of the uniform policy's or, if smaller, of its best response's."""
    out: Annotated[str | None, default_is("a new one under runs/")] = None
    """The run's folder."""
    game_args: Pairs = ()
    """Arguments of the game, such as n_states=50."""
    max_sweeps: Annotated[int | float | None, default_is("80,000, or fewer on a large game", "INT")] = None
    """The limit on work, in backward and forward passes over the game."""
    max_seconds: Annotated[float | None, default_is("no limit")] = None
    """A limit on time as well."""
    init_from: InitFrom = None
    """Start from the policy of this stored run."""
    seed: Count = 0
    """The seed of the random restarts."""
    sees_crowd: Annotated[bool, FlagCreatePairsOff] = False
    """Find a policy that reads the crowd, for a long common noise, and bound its exploitability."""
    starts: Annotated[str | None, default_is("the game's own")] = None
    """With --sees-crowd, `bumps` makes one policy serve many starts."""

    temperature: float = 0.0
    """Above 0, each decision also earns this times its entropy."""
    optimum: Annotated[bool, FlagCreatePairsOff] = False
    """Find the social optimum and its tolls, in place of an equilibrium."""
    all: Annotated[bool, FlagCreatePairsOff] = False
    """Look for several equilibria, and store each as a run in a numbered folder under --out."""
    tries: Annotated[int | float | None, default_is("8 for --optimum, and 32 for --all", "INT")] = None
    """The number of starts of either."""

    def _check_combination(self) -> None:
        given = {flag_of(each.name) for each in fields(self) if getattr(self, each.name) != each.default}
        modes = [mode for mode in _TAKES if mode in given] or ["an equilibrium"]
        if extra := given - {"--game", "--game-args", "--out", "--seed", "--tolerance", modes[0], *_TAKES[modes[0]]}:
            hint = " A table serves one start: give --sees-crowd too." if "--starts" in extra else ""
            raise InputError(f"{', '.join(sorted(extra))} cannot go with {modes[0]}.{hint}")

    def _find_all(self) -> int:
        tries = as_integer("tries", 32 if self.tries is None else self.tries, 1)
        seed = as_integer("seed", self.seed, 0)
        recipe = Recipe(self.game, read_pairs("--game-args", self.game_args), solver="auto", seed=seed)
        with train.claimed_folder(recipe, self.out) as folder, restoring_folder():
            place = folder.absolute()  # Before a user's game can change the current folder.
            require_room_for_texts(place, {_TABLE: _OPENING})
            RunFolder.unused(folder / "1")  # An earlier search is refused before this one is made.
            solver = recipe.build()
            found = find_equilibria(solver.game, tries, solver.seed, tolerance=min(self.tolerance, 1e-8))
            for number, each in enumerate(found, 1):
                again = AutoSolver(solver.game, self.tolerance, initial_policy=each, seed=solver.seed)
                again.sources = solver.sources
                again.run(0, place / str(number))
            rows = [
                (number, f"{each.welfare:.8g}", f"{each.exploitability[-1]:.2g}", "yes" if each.stable else "no")
                for number, each in enumerate(found, 1)
            ]
            table = markdown_table([("run", "welfare", "exploitability", "stable"), *rows])
            place.mkdir(parents=True, exist_ok=True)
            write_output(place / _TABLE, f"{table}\n")
        print(f"{table}\nThere may be more than these {len(found)}. Their runs are in {folder}")
        return int(not found)

    def run(self) -> int:
        self._check_combination()
        if self.all:
            return self._find_all()
        names = ("tolerance", "max_sweeps", "max_seconds", "starts", "temperature", "tries")
        settings = {name: value for name in names if (value := getattr(self, name)) is not None}
        if not self.temperature:
            del settings["temperature"]
        return train.Command(
            self.game,
            iterations=ENOUGH_ROUNDS,
            seed=self.seed,
            out=self.out,
            game_args=self.game_args,
            solver="moments" if self.sees_crowd else "optimum" if self.optimum else "auto",
            solver_args=tuple(f"{name}={value}" for name, value in settings.items()),
            init_from=self.init_from,
        ).run()
