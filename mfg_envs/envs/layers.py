"""What built-in agents ask about the environment that they are given."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import VectorEnv

from mfg_envs.arrays import Array
from mfg_envs.envs.crowd_paths import CrowdPathsEnv, CrowdPathsVectorEnv
from mfg_envs.envs.frozen import FrozenEnv
from mfg_envs.envs.protocol import AnyEnv, EnvList
from mfg_envs.envs.simulator import SimulatorEnv
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.vector import MeanFieldVectorEnv
from mfg_envs.envs.walk import Stack, Workers, stacks_of
from mfg_envs.errors import InputError
from mfg_envs.finite.masks import legal_actions
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.game import Game

# What gymnasium.make adds. These change no observation, action or reward.
_TRANSPARENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class TableSpec(NamedTuple):
    """What a learner may know without sampling. `game` is None for a simulator, and in a subprocess."""

    shape: tuple[int, int, int]
    discount: float
    game: Game | None
    #: Booleans in shape (nodes or 1, states, actions), or None if every action is legal.
    legal: Array | None = None
    #: Whether a flow has shape (nodes, states, actions).
    crowd_actions: bool = False
    #: In a stationary game, the distribution from which the long run starts.
    long_run_start: Array | None = None


def layers_of(env: AnyEnv | EnvList) -> Iterator[Any]:
    """`env` and all that it wraps, outermost first. Of a list of environments, the first stands for all."""
    return iter(stacks_of(env)[0])


def crowd_episodes(env: AnyEnv | EnvList) -> CrowdPathsVectorEnv | None:
    """The episodes behind `env`, if each has a crowd of its own, as those of `make_crowd_env` do."""
    *_, inner = layers_of(env)
    if isinstance(inner, CrowdPathsEnv):
        return inner._episodes
    return inner if isinstance(inner, CrowdPathsVectorEnv) else None


def bare_env(env: AnyEnv) -> FrozenEnv | None:
    """Our own environment, unless a wrapper or a time limit may change what it does. Compiled paths need it."""
    if type(env) is MeanFieldEnv:  # Spares an exact round the walk.
        return env
    inner = next(layer for layer in layers_of(env) if type(layer) not in _TRANSPARENT)
    is_bare = type(inner) is MeanFieldEnv or (type(inner) is MeanFieldVectorEnv and inner._max_episode_steps is None)
    return inner if is_bare else None


def spec_of(env: AnyEnv | EnvList) -> TableSpec:
    """The shape of `env`'s policy table, its discount and its game, through wrappers and subprocesses."""
    specs = [spec for stack in stacks_of(env) for spec in _specs(stack)]
    if len(kinds := {(spec.shape, spec.discount) for spec in specs}) > 1:
        raise InputError(f"The environments of a vector must share one shape and one discount; got {sorted(kinds)}")
    if not all(spec.legal is specs[0].legal or np.array_equal(spec.legal, specs[0].legal) for spec in specs):  # type: ignore[arg-type]
        raise InputError("The environments of a vector must share one action mask")
    return specs[0]


def _specs(stack: Stack) -> list[TableSpec]:
    for layer in stack:
        if isinstance(layer, FrozenEnv):
            game, is_joint = layer.game, len(layer.flow_shape) == 3
            return [TableSpec(game.shape, game.discount, game, layer._legal_table, is_joint, layer._long_run_start)]
        if isinstance(layer, CrowdPathsEnv | CrowdPathsVectorEnv):
            return [TableSpec(layer.game.shape, layer.discount, layer.game, legal_actions(layer.game))]
        if isinstance(layer, SimulatorEnv):
            return [TableSpec(layer.simulator.shape, layer.simulator.discount, None)]
        if isinstance(layer, Workers) and layer.has("_table_shape"):
            names = "_table_shape", "discount", "_legal_table", "flow_shape", "_long_run_start"
            return [
                TableSpec(shape, discount, None, legal, len(flow_shape) == 3, start)
                for shape, discount, legal, flow_shape, start in zip(*map(layer.get, names), strict=True)
            ]
    observations, actions = index_spaces(stack[0])
    return [TableSpec((int(observations.nvec[0]), int(observations.nvec[1]), int(actions.n)), 1.0, None)]


def single_space(env: object, kind: str) -> spaces.Space[Any] | None:
    """The "observation" or "action" space of one episode."""
    return getattr(env, f"single_{kind}_space" if isinstance(env, VectorEnv) else f"{kind}_space", None)


def index_spaces(env: object) -> "tuple[spaces.MultiDiscrete, spaces.Discrete[Any]]":
    """The spaces of an environment whose observations and actions index a table. Any others are refused."""
    observations, actions = single_space(env, "observation"), single_space(env, "action")
    if (
        isinstance(observations, spaces.MultiDiscrete)
        and observations.shape == (2,)
        and not observations.start.any()
        and isinstance(actions, spaces.Discrete)
        and actions.start == 0
    ):
        return observations, actions
    raise InputError(
        "env must have observations MultiDiscrete([nodes, states]) and discrete actions, all counted from 0; "
        f"got {observations} and {actions}"
    )


def model_of(env: AnyEnv, user: str) -> FrozenMDP:
    """The frozen game behind `env`. `user` names who needs it, for the refusal."""
    inner = bare_env(env)
    if inner is None:
        raise InputError(f"{user} needs a game's model, which a simulator or a wrapped environment hides: {env}")
    return inner.mdp
