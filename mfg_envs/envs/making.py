"""Making the right kind of environment for a game."""

from typing import Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ContinuousEnv, ContinuousVectorEnv
from mfg_envs.envs.conventions import new_metadata
from mfg_envs.envs.gymnasium_envs import GymnasiumEnv, GymnasiumVectorEnv
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.vector import MeanFieldVectorEnv
from mfg_envs.game import Game
from mfg_envs.games.registry import entry_points, game_from


def make_env(
    game: Game | ContinuousGame, flow: object = None, observation: str = "index", render_mode: str | None = None
) -> Any:
    """Make a Gymnasium environment in which one player meets a crowd that does not react.

    Args:
        game: A finite or a continuous game.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). For a continuous
            game it is `Particles`. None gives the flow of the uniform policy.
        observation: `"index"` gives the row `[node, state]`, or in a continuous game `[node, *state]`, where it is also
            called `"raw"`. `"features"` gives floats in [−1, 1] for a network, and `"no-crowd"` those of them that
            do not describe the crowd. A finite game also takes `"crowd"`, `"crowd-density"` and `"index-density"`, as
            in `make_crowd_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.

    Returns:
        A `MeanFieldEnv` for a finite game, and a `ContinuousEnv` for a continuous one.
    """
    env = single_env(game, flow, observation, render_mode)
    arguments = {"game": game, "flow": None if flow is None else env.flow, "observation": observation}
    env.spec = EnvSpec("mfg/Game-v0", **entry_points(type(game)), kwargs={**arguments, "render_mode": render_mode})
    return env


def make_vec_env(
    game: Game | ContinuousGame,
    flow: object = None,
    num_envs: int = 1,
    observation: str = "index",
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
) -> Any:
    """Make a Gymnasium vector environment that steps many episodes of `make_env` at once.

    All episodes meet the same flow, and each draws its own path of the common noise.

    Args:
        game: A finite or a continuous game.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). For a continuous
            game it is `Particles`. None gives the flow of the uniform policy.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as Gymnasium's enum or its value. `"NextStep"` spends the next
            step on it. `"SameStep"` restarts at once, and puts the last observation in `info["final_obs"]`.
            `"Disabled"` waits for `reset(options={"reset_mask": finished})`.

    Returns:
        A `MeanFieldVectorEnv` for a finite game, and a `ContinuousVectorEnv` for a continuous one.
    """
    return vector_env(game, flow, num_envs, observation, render_mode, autoreset_mode=autoreset_mode)


def _classes(game: object) -> tuple[Any, Any]:
    """Of its single and its vector environments."""
    if isinstance(game, GymnasiumGame):
        return GymnasiumEnv, GymnasiumVectorEnv
    if isinstance(game, ContinuousGame):
        return ContinuousEnv, ContinuousVectorEnv
    return MeanFieldEnv, MeanFieldVectorEnv


def single_env(
    game: Game | ContinuousGame | str,
    flow: object = None,
    observation: str = "index",
    render_mode: str | None = None,
    **game_arguments: object,
) -> Any:
    """Gymnasium's entry point for a game of either kind, or its id."""
    made = game_from(game, game_arguments)
    return _classes(made)[0](made, flow, observation, render_mode)


# `gymnasium.make` reads the modes of rendering from the entry point.
single_env.metadata = new_metadata()  # type: ignore[attr-defined]


def vector_env(
    game: Game | ContinuousGame | str,
    flow: object = None,
    num_envs: int = 1,
    observation: str = "index",
    render_mode: str | None = None,
    *,
    autoreset_mode: AutoresetMode | str = "NextStep",
    max_episode_steps: int | None = None,
    **game_arguments: object,
) -> Any:
    """Likewise for a vector environment."""
    made = game_from(game, game_arguments)
    options = {"autoreset_mode": autoreset_mode, "max_episode_steps": max_episode_steps}
    return _classes(made)[1](made, flow, num_envs, observation, render_mode, **options)
