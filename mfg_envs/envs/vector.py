"""Many independent episodes against one flow. Stored specs name this module."""

from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from mfg_envs.envs.frozen import FrozenEnv
from mfg_envs.envs.shell import VectorShell
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.game import Game


class MeanFieldVectorEnv(FrozenEnv, VectorShell[FrozenMDP]):
    """Many episodes of `MeanFieldEnv` in one compiled loop, as `make_vec_env` returns them.

    Each episode draws its own common noise. By default a finished one restarts on the next step, which ignores its
    action and pays 0.

    Args:
        game: A finite game, or its id.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). None gives the
            flow of the uniform policy.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
        max_episode_steps: The number of steps after which an episode is truncated, as by Gymnasium's `TimeLimit`. None
            sets no limit.
        **game_arguments: Arguments of `make_game`, if `game` is an id.

    Attributes:
        discount: The game's discount factor γ, which a learner should use.
    """

    def __init__(
        self,
        game: Game | str,
        flow: ArrayLike | FrozenMDP | None = None,
        num_envs: int = 1,
        observation: str = "index",
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = "NextStep",
        max_episode_steps: int | None = None,
        **game_arguments: object,
    ) -> None:
        super().__init__(game, flow, observation, render_mode, game_arguments)
        self._open(num_envs, autoreset_mode, max_episode_steps)
