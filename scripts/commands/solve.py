from dataclasses import dataclass, fields
from typing import Annotated

from tyro.conf import FlagCreatePairsOff, Positional, arg

from mfg_agents import AutoSolver, Result
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.runs.folder import RunFolder
from mfg_agents.solvers.auto import ENOUGH_ROUNDS, TABLE_FOLDER, after_the_table
from mfg_agents.solvers.equilibria import finished_solvers
from mfg_agents.solvers.warm_starts import sees_the_crowd
from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.errors import InputError
from mfg_scripts.commands import train
from mfg_scripts.options import Count, InitFrom, Pairs, default_is, read_pairs
from mfg_scripts.outputs import require_replaceable, write_output
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.run_report import report_run, resumable
from mfg_scripts.text import flag_of, markdown_table

_TABLE = "equilibria.md"
# What each question takes, beside the options that all share.
_TAKES = {
    "--all": ("--tries",),
    "--optimum": ("--tries", "--max-seconds", "--init-from"),
    "--sees-crowd": ("--starts", "--max-sweeps", "--max-seconds", "--init-from"),
    "an equilibrium": ("--temperature", "--merged-game", "--max-sweeps", "--max-seconds", "--init-from"),
}


def _table_of(found: dict[int, Result]) -> str:
    """From the highest welfare down."""
    rows = [
        (number, f"{each.welfare:.8g}", _exploitability(each), "yes" if each.stable else "no")
        for number, each in sorted(found.items(), key=lambda item: -item[1].welfare)
    ]
    return markdown_table([("run", "welfare", "exploitability", "stable"), *rows])


def _exploitability(result: Result) -> str:
    if result.true_exploitability is None:
        return f"{result.exploitability[-1]:.2g}"
    lower, upper = result.true_exploitability
    return lower.text(2) if lower.kind == "exact" else f"between {lower.text(2)} and {upper.text(2)}"


@dataclass
class Command:
    """Find an equilibrium of a finite game, with nothing to tune. The exit status is 1 if it falls short."""

    game: Annotated[Positional[str], arg(metavar="GAME")]
    """An id from `mfg list`, gym:ID for a Gymnasium environment, or your own as MODULE:NAME or path/to/file.py:NAME."""
    tolerance: Annotated[float | None, default_is("1e-6, or a road network's gap")] = None
    """The exploitability to reach, as a share of the uniform policy's (or of its best response's, if that is lower)."""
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
    merged_game: Annotated[bool, FlagCreatePairsOff] = False
    """Where paths of the common noise merge, solve the merged game, even if its policy fails under the true noise."""
    starts: Annotated[str | None, default_is("the game's own")] = None
    """With --sees-crowd, `bumps` finds one policy for many random initial distributions."""

    temperature: float = 0.0
    """The weight of an entropy bonus in each reward. Above 0, it solves the entropy-regularised game."""
    optimum: Annotated[bool, FlagCreatePairsOff] = False
    """Find the social optimum and its tolls, in place of an equilibrium."""
    all: Annotated[bool, FlagCreatePairsOff] = False
    """Look for several equilibria, and store each as a run in a numbered folder under --out."""
    tries: Annotated[int | float | None, default_is("8 for --optimum, and 32 for --all", "INT")] = None
    """The number of initial policies that --optimum or --all searches from."""

    def _check_combination(self) -> None:
        given = {flag_of(each.name) for each in fields(self) if getattr(self, each.name) != each.default}
        modes = [mode for mode in _TAKES if mode in given] or ["an equilibrium"]
        if extra := given - {"--game", "--game-args", "--out", "--seed", "--tolerance", modes[0], *_TAKES[modes[0]]}:
            hint = " For many initial distributions, give --sees-crowd too." if "--starts" in extra else ""
            raise InputError(f"{', '.join(sorted(extra))} cannot go with {modes[0]}.{hint}")

    def _find_all(self) -> int:
        tries = as_integer("tries", 32 if self.tries is None else self.tries, 1)
        seed = as_integer("seed", self.seed, 0)
        recipe = Recipe(self.game, read_pairs("--game-args", self.game_args), solver="auto", seed=seed)
        with train.claimed_folder(recipe, self.out) as folder, restoring_folder():
            place = folder.absolute()  # Before a user's game can change the current folder.
            require_replaceable([place / _TABLE])
            for used in place.glob("[0-9]*"):  # An earlier search is refused before this one is made.
                if used.name.isdecimal():
                    RunFolder.unused(folder / used.name)
            built, found = recipe.build(), dict[int, Result]()
            tolerance = None if self.tolerance is None else min(as_number("tolerance", self.tolerance, 0), 1e-8)
            search = finished_solvers(built.game, tries, seed, tolerance)
            place.mkdir(parents=True, exist_ok=True)
            write_output(place / _TABLE, f"{_table_of(found)}\n")  # So is a folder that cannot be written.
            for number, solver in enumerate(search, 1):
                solver.sources = built.sources
                found[number] = solver.run(0, place / str(number))
                write_output(place / _TABLE, f"{_table_of(found)}\n")
        print(f"{_table_of(found)}\nThere may be more than these {len(found)}. Their runs are in {folder}")
        return int(not (found and all(each.converged for each in found.values())))

    def run(self) -> int:
        self._check_combination()
        if self.all:
            return self._find_all()
        names = ("tolerance", "max_sweeps", "max_seconds", "starts", "temperature", "tries", "merged_game")
        defaults = {each.name: each.default for each in fields(self)}
        settings = {name: getattr(self, name) for name in names if getattr(self, name) != defaults[name]}
        is_table = self.optimum or self.temperature or self.merged_game
        sees_crowd = self.sees_crowd or (not is_table and sees_the_crowd(self.init_from))
        recipe = Recipe(
            self.game,
            read_pairs("--game-args", self.game_args),
            solver="moments" if sees_crowd else "optimum" if self.optimum else "auto",
            solver_args=settings,
            seed=as_integer("seed", self.seed, 0),
            init_from=self.init_from,
        )
        with train.claimed_folder(recipe, self.out) as folder:
            place = folder.absolute()  # Before a user's game can change the current folder.
            with resumable(folder / TABLE_FOLDER):
                solver = recipe.build()
                if isinstance(table := solver, AutoSolver):
                    solver = after_the_table(table, place, None, progress=True)
                if solver is not table:
                    print("That table fails under the true common noise. Going on to a policy that sees the crowd.")
            with resumable(folder):
                result = solver.run(ENOUGH_ROUNDS, place, progress=not solver.iteration)
        return report_run(result, folder)
