from dataclasses import dataclass
from typing import Annotated

from tyro.conf import FlagCreatePairsOff, Positional, arg

from mfg_agents.solvers.auto import ENOUGH_ROUNDS
from mfg_envs.errors import InputError
from mfg_scripts.commands import train
from mfg_scripts.options import Count, InitFrom, Pairs, default_is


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

    def run(self) -> int:
        if self.starts is not None and not self.sees_crowd:
            raise InputError("A table serves one start. For many, give --sees-crowd too.")
        settings: dict[str, object] = {"starts": self.starts} if self.sees_crowd else {}
        settings |= {"tolerance": self.tolerance, "max_sweeps": self.max_sweeps, "max_seconds": self.max_seconds}
        return train.Command(
            self.game,
            iterations=ENOUGH_ROUNDS,
            seed=self.seed,
            out=self.out,
            game_args=self.game_args,
            solver="moments" if self.sees_crowd else "auto",
            solver_args=tuple(f"{name}={value}" for name, value in settings.items()),
            init_from=self.init_from,
        ).run()
