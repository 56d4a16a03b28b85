"""Mean field games, their exact tools, and their Gymnasium and PettingZoo environments."""

from typing import TYPE_CHECKING

from mfg_envs import games
from mfg_envs.arrays import Flow, Policy, log_density
from mfg_envs.continuous.particles import Particles
from mfg_envs.continuous.scores import sample_flow, score_policy
from mfg_envs.continuous_game import ContinuousGame, ExactResponse, SampledGame
from mfg_envs.diagnosis import GameWarning, check_game
from mfg_envs.discretisation import rouwenhorst, savings_transition, split_between
from mfg_envs.envs.centring import RewardStatistics, centre_rewards
from mfg_envs.envs.layers import set_flow
from mfg_envs.envs.making import make_crowd_env, make_env, make_vec_env
from mfg_envs.envs.planner import make_planner_env
from mfg_envs.errors import InputError
from mfg_envs.finite.tools import (
    best_response,
    expected_return,
    exploitability,
    exploitability_by_population,
    population_flow,
    q_values,
    uniform_policy,
)
from mfg_envs.game import Game
from mfg_envs.games.registry import list_games, make_game, register_game
from mfg_envs.grid import Grid
from mfg_envs.paths.bounds import exploitability_bounds
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

if TYPE_CHECKING:
    from mfg_envs.envs.parallel import CrowdEnv

__all__ = [
    "ContinuousGame",
    "ExactResponse",
    "Flow",
    "Game",
    "GameWarning",
    "Grid",
    "InputError",
    "Particles",
    "Policy",
    "RewardStatistics",
    "ScenarioGraph",
    "Transition",
    "best_response",
    "centre_rewards",
    "check_game",
    "expected_return",
    "exploitability",
    "exploitability_bounds",
    "exploitability_by_population",
    "games",
    "list_games",
    "log_density",
    "make_crowd_env",
    "make_env",
    "make_game",
    "make_planner_env",
    "make_vec_env",
    "parallel_env",
    "population_flow",
    "q_values",
    "register_game",
    "rouwenhorst",
    "sample_flow",
    "savings_transition",
    "score_policy",
    "set_flow",
    "split_between",
    "uniform_policy",
]


def parallel_env(
    game: Game | SampledGame, n_players: int, observation: str = "index", render_mode: str | None = None
) -> "CrowdEnv":
    """Make a PettingZoo `ParallelEnv` in which finitely many players are each other's crowd.

    The rules read the players' own empirical distribution, each player included, and one path of the common noise hits
    them all.

    Args:
        game: A finite or a continuous game. It must have a horizon.
        n_players: The number of players. They are called `player_0`, `player_1` and so on.
        observation: What each player sees, as in `make_env`. Features show the crowd of the moment in place of its
            future, which is not yet known.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.

    Returns:
        A `CrowdEnv`.

    Raises:
        InputError: If the game has no horizon.
    """
    from mfg_envs.envs.parallel import CrowdEnv

    return CrowdEnv(game, n_players, observation, render_mode)
