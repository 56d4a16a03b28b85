"""What a model must know of a game before it samples it, whether the game is finite or continuous."""

from typing import Any, NamedTuple

from gymnasium import spaces

from mfg_agents.responders.sb3.crowds import crowd_steps
from mfg_agents.responders.sb3.settings import CONTINUOUS_STEPS, default_steps
from mfg_envs import games, make_vec_env
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ParticleEnv
from mfg_envs.envs.layers import crowd_episodes, layers_of, spec_of
from mfg_envs.envs.protocol import AnyEnv
from mfg_envs.games.execution import Execution
from mfg_envs.paths.observations import CROWD_OBSERVATIONS


class Task(NamedTuple):
    #: Nodes, states and actions. Real states or actions count their axes.
    shape: tuple[int, ...]
    discount: float
    is_continuous: bool = False
    has_box_actions: bool = False
    sees_crowd: bool = False

    @property
    def default_steps(self) -> int:
        if self.sees_crowd:
            return crowd_steps(self.shape)
        return CONTINUOUS_STEPS if self.is_continuous else default_steps(self.shape)


def task_in(game: Any) -> Task:
    """`game` may be finite, continuous or a simulator."""
    if not isinstance(game, ContinuousGame):
        return Task(game.shape, game.discount)
    actions = game.action_space
    count = actions.shape[0] if isinstance(actions, spaces.Box) else int(actions.n)
    shape = game.scenarios.n_nodes, game.state_space.shape[0], count
    return Task(shape, game.discount, True, isinstance(actions, spaces.Box))


def task_of(env: AnyEnv) -> Task:
    *_, inner = layers_of(env)
    task = task_in(inner.game if isinstance(inner, ParticleEnv) else spec_of(env))
    return task._replace(sees_crowd=crowd_episodes(env) is not None)


def tiny_env(has_box_actions: bool, num_envs: int, observation: str) -> AnyEnv:
    """An environment on which to try out a model's settings."""
    game = Execution(horizon=1) if has_box_actions else games.LeftRight()
    observation = "features" if observation in CROWD_OBSERVATIONS else observation
    envs: AnyEnv = make_vec_env(game, num_envs=num_envs, observation="index" if observation == "raw" else observation)
    return envs
