"""Each kind of game as a `Problem`: all that solvers, the run loop and the run folder know of it."""

from typing import Any

from mfg_agents.problems.base import AnyProblem, Problem
from mfg_agents.problems.continuous import ContinuousProblem, GymnasiumProblem
from mfg_agents.problems.many_starts import ManyStartsProblem
from mfg_agents.problems.tables import SimulatorProblem, TabularProblem
from mfg_envs._support.checks import as_integer
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.simulator import Simulator
from mfg_envs.errors import InputError
from mfg_envs.game import Game, as_game


def as_problem(
    game: Any, discount: float | None = None, starts: object = None, seed: int = 0, observation: str = "index"
) -> AnyProblem:
    """The one test of a game's type. A function that makes environments is a simulator, with `discount`.

    `observation` is what the run's policy sees, if it is a function.
    """
    if isinstance(game, Problem):
        return game
    seed = as_integer("seed", seed, 0)
    if starts is not None:
        if discount is not None or not isinstance(game, Game):
            raise InputError("starts is for a finite game with a model and a horizon. On this one, give starts=None.")
        return ManyStartsProblem(game, starts, observation, seed)
    if isinstance(game, Simulator):
        return SimulatorProblem(game, seed, observation)
    if callable(game) and not (isinstance(game, type) and issubclass(game, Game | SampledGame)):
        return SimulatorProblem(Simulator(game, 1.0 if discount is None else discount), seed, observation)
    if discount is not None:
        raise InputError("discount is for simulators: a game has its own")
    if isinstance(game, SampledGame):
        return (GymnasiumProblem if isinstance(game, GymnasiumGame) else ContinuousProblem)(game, seed, observation)
    return TabularProblem(as_game(game), seed, observation)


def as_tabular_problem(game: object, user: str) -> TabularProblem:
    """For a `user`, such as a solver, that works on a finite game's tables."""
    problem = as_problem(game)
    if not isinstance(problem, TabularProblem):
        raise InputError(f"{user} needs a finite game's model, and {problem.noun} has none")
    return problem
