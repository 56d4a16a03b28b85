from dataclasses import dataclass
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents import resume_run
from mfg_agents.runs.folder import as_folder
from mfg_envs._support.checks import as_integer
from mfg_scripts.options import OwnCode, default_is
from mfg_scripts.run_report import report_run, resumable


@dataclass
class Command:
    """Continue or extend a run from its checkpoint, with the numbers that an unbroken run would give."""

    folder: Annotated[Positional[str], arg(metavar="RUN")]
    """The run's folder."""
    iterations: Annotated[int | float | None, default_is("the one first asked for", "INT")] = None
    """The new last round, counted from the start of the run."""
    target: Annotated[float | None, default_is("the run's own")] = None
    """A new exploitability to stop at."""
    game: OwnCode = None
    """If the game is your own code, name it again: MODULE:NAME or path/to/file.py:NAME."""
    agent: OwnCode = None
    """If the agent is your own code, name it again, as for --game."""
    density: OwnCode = None
    """If the density estimator is your own code, name it again, as for --game."""
    solver: OwnCode = None
    """If the solver is your own code, name it again, as for --game."""
    budget: Annotated[int | float | None, default_is("the run's own", "STEPS")] = None
    """A new total of environment steps to stop at."""
    starts: OwnCode = None
    """If a function drew the run's starts, name it again: MODULE:NAME or path/to/file.py:NAME."""

    def run(self) -> int:
        folder = as_folder(self.folder)
        last = None if self.iterations is None else as_integer("iterations", self.iterations, 0)
        budget = None if self.budget is None else as_integer("budget", self.budget, 1)
        with resumable(folder):
            result = resume_run(
                folder.absolute(),
                last,
                target=self.target,
                game=self.game,
                agent=self.agent,
                density=self.density,
                solver=self.solver,
                budget=budget,
                starts=self.starts,
                progress=True,
            )
        return report_run(result, folder)
