"""Making the right kind of environment for a game."""

from typing import Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.continuous import GymnasiumEpisodes, ParticleEpisodes
from mfg_envs.envs.crowd_paths import CrowdEpisodes, CrowdLaw, CrowdPaths
from mfg_envs.envs.env import MeanFieldEnv, MeanFieldVectorEnv, new_metadata
from mfg_envs.envs.episodes import Episodes
from mfg_envs.envs.frozen import FrozenEpisodes
from mfg_envs.envs.simulator import SimulatedEpisodes, Simulator
from mfg_envs.game import Game
from mfg_envs.games.registry import ENTRY_POINTS, game_from
from mfg_envs.paths.policies import as_crowd_policy
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import as_game_with_horizon


def make_env(
    game: Game | SampledGame | str,
    flow: object = None,
    observation: str = "index",
    render_mode: str | None = None,
    **game_arguments: object,
) -> Any:
    """Make a Gymnasium environment in which one player meets a crowd that does not react.

    Args:
        game: A finite or a continuous game, or its id.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). For a continuous
            game it is `Particles`. None gives the flow of the uniform policy.
        observation: `"index"` gives the row `[node, state]`, or in a continuous game `[node, *state]`, where it is also
            called `"raw"`. `"features"` gives floats in [−1, 1] for a network, and `"no-crowd"` those of them that
            do not describe the crowd. A finite game also takes `"crowd"`, `"crowd-density"`, `"crowd-image"` and
            `"index-density"`, as in `make_crowd_env`. In a game from `with_signals` the features are the history, and
            `"signal"` gives only the time, the last action and the last signal, for a learner with a memory.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        **game_arguments: Arguments of `make_game`, if `game` is an id.

    Returns:
        A `MeanFieldEnv`.
    """
    env = env_in(game_from(game, game_arguments), flow, observation, render_mode=render_mode)
    arguments = {"game": env.game, "flow": None if flow is None else env.flow, "observation": observation}
    env.spec = EnvSpec("mfg/Game-v0", **ENTRY_POINTS, kwargs={**arguments, "render_mode": render_mode})
    return env


# `gymnasium.make` reads the modes of rendering from the entry point.
make_env.metadata = new_metadata()  # type: ignore[attr-defined]


def make_vec_env(
    game: Game | SampledGame | str,
    flow: object = None,
    num_envs: int = 1,
    observation: str = "index",
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
    max_episode_steps: int | None = None,
    **game_arguments: object,
) -> Any:
    """Make a Gymnasium vector environment that steps many episodes of `make_env` at once.

    All episodes meet the same flow, and each draws its own path of the common noise.

    Args:
        game: A finite or a continuous game, or its id.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). For a continuous
            game it is `Particles`. None gives the flow of the uniform policy.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as Gymnasium's enum or its value. `"NextStep"` spends the next
            step on it. `"SameStep"` restarts at once, and puts the last observation in `info["final_obs"]`.
            `"Disabled"` waits for `reset(options={"reset_mask": finished})`.
        max_episode_steps: The number of steps after which an episode is truncated. None sets no limit.
        **game_arguments: Arguments of `make_game`, if `game` is an id.

    Returns:
        A `MeanFieldVectorEnv`.
    """
    episodes = _episodes(game_from(game, game_arguments), flow, observation, num_envs)
    return MeanFieldVectorEnv(episodes, render_mode, autoreset_mode, max_episode_steps)


def make_crowd_env(
    game: Game,
    policy: object,
    starts: object = "bumps",
    num_envs: int | None = None,
    observation: str = "crowd",
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
) -> Any:
    """Make an environment in which each episode draws its own initial distribution and path of the common noise.

    The crowd moves exactly along that path under `policy`. No tree is built, and no paths merge. This is where a policy
    that sees the crowd is trained.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays: a table in shape (nodes, states, actions), a run's result, or a function from a
            batch of `"crowd"` observations to actions or their probabilities.
        starts: Where each episode's initial distribution comes from: `"bumps"` for random Gaussian bumps, an array of
            distributions in shape (starts, states), or a function of a NumPy generator that returns one.
        num_envs: The number of episodes of a vector environment. None gives a single environment.
        observation: `"crowd"` describes the present crowd near and far from the player, `"crowd-density"` adds its log
            density in every state, and `"no-crowd"` leaves it out. `"crowd-image"` gives a dict of the player's
            `"own"` features, and the `"crowd"` in shape (channels, *grid). `"index-density"` gives the unscaled row
            `[node, state, *density]`, which the policy of `solve(game, sees_crowd=True)` takes.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a vector's finished episode restarts, as in `make_vec_env`.

    Returns:
        A `MeanFieldEnv`, or with `num_envs` a `MeanFieldVectorEnv`.
    """
    law = CrowdLaw(as_crowd_policy(as_game_with_horizon(game), policy), Starts(game, starts))
    return env_in(game, law, observation, num_envs, autoreset_mode, render_mode)


def env_in(
    game: object,
    crowd: object,
    observation: str = "index",
    num_envs: int | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
    render_mode: str | None = None,
) -> Any:
    """An environment of a game or a simulator, in a flow or in a solver's crowd. With `num_envs`, a vector."""
    if num_envs is None:
        return MeanFieldEnv(_episodes(game, crowd, observation, 1), render_mode)
    return MeanFieldVectorEnv(_episodes(game, crowd, observation, num_envs), render_mode, autoreset_mode)


def _episodes(game: Any, crowd: Any, observation: str, count: int) -> Episodes[Any]:
    if isinstance(game, Simulator):
        return SimulatedEpisodes(game, crowd, observation, count)
    if isinstance(game, GymnasiumGame):
        return GymnasiumEpisodes(game, crowd, observation, count)
    if isinstance(game, SampledGame):
        return ParticleEpisodes(game, crowd, observation, count)
    if isinstance(crowd, CrowdPaths | CrowdLaw):
        return CrowdEpisodes(game, crowd, observation, count)
    return FrozenEpisodes(game, crowd, observation, count)
