"""Reaching a game through wrappers, lists of environments and subprocesses: to ask about it, or to give a flow."""

import re
from typing import Any, Protocol, TypeAlias, runtime_checkable

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, VectorEnv

from mfg_envs.arrays import as_flow
from mfg_envs.envs.crowd_paths import CrowdEpisodes
from mfg_envs.envs.env import GameEnv, MeanFieldEnv, MeanFieldVectorEnv
from mfg_envs.envs.episodes import Episodes, TableSpec
from mfg_envs.envs.frozen import FiniteEpisodes, FrozenEpisodes
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP

SingleEnv: TypeAlias = gymnasium.Env[Any, Any]
ManyEnv: TypeAlias = VectorEnv[Any, Any, Any]
#: A single or a vector Gymnasium environment, wrapped or not.
AnyEnv: TypeAlias = SingleEnv | ManyEnv


@runtime_checkable
class EnvList(Protocol):
    """Several environments behind the interface of Stable-Baselines3's `VecEnv`."""

    def env_method(self, method_name: str, *method_args: Any, **method_kwargs: Any) -> list[Any]: ...


def inside(layer: object) -> list[Any]:
    """What `layer` holds in this process: the environment that it wraps, a list's members, or nothing."""
    # `venv` comes first, because a wrapper that has one passes every other name on to it.
    for name in ("venv", "env"):
        if (inner := getattr(layer, name, None)) is not None:
            return [inner]
    return list(members) if isinstance(members := getattr(layer, "envs", None), list | tuple) else []


def layers_of(env: object) -> list[Any]:
    """`env` and all that it wraps, outermost first. Of a list of environments, the first stands for all."""
    return [env, *layers_of(held[0])] if (held := inside(env)) else [env]


def call(env: Any, name: str, *arguments: object) -> list[Any]:
    """The result of the outermost method of this name in each environment inside `env`. Empty if there is none."""
    if hasattr(env, name):
        return [getattr(env, name)(*arguments)]
    if held := inside(env):
        return [answer for each in held for answer in call(each, name, *arguments)]
    # An error in a worker kills it, so ask first.
    has_method = any(ask_workers(env, "has_wrapper_attr", name))
    return ask_workers(env, name, *arguments) if has_method else []


def ask_workers(layer: object, name: str, *arguments: object) -> list[Any]:
    """The method's result in each subprocess of an innermost layer. Empty if it has no subprocesses."""
    if isinstance(layer, AsyncVectorEnv):
        return list(layer.call(name, *arguments))
    return layer.env_method(name, *arguments) if hasattr(layer, "env_method") else []


def wrappers_in_workers(layer: object) -> list[str]:
    """The class names of the wrappers in all subprocesses. A wrapper prints as `<Outer<Inner<Env<id>>>>`."""
    printed = [re.sub(r"<[^<>]*-v\d+>", "", text) for text in ask_workers(layer, "__str__")]
    return [name for text in printed for name in re.findall(r"<(\w+)(?=<)", text)]


def episodes_of(env: object) -> Episodes[Any] | None:
    """The episodes of our own environment inside `env`, if there is one in this process."""
    inner = layers_of(env)[-1]
    return inner.episodes if isinstance(inner, GameEnv) else None


def crowd_episodes(env: object) -> CrowdEpisodes | None:
    """The episodes behind `env`, if each has a crowd of its own, as those of `make_crowd_env` do."""
    episodes = episodes_of(env)
    return episodes if isinstance(episodes, CrowdEpisodes) else None


def bare_env(env: Any) -> GameEnv | None:
    """Our own environment of a finite game, unless a wrapper or a time limit may change what it does.

    Compiled paths need it.
    """
    while type(env) in (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker):  # `gymnasium.make` adds these.
        env = env.env
    if type(env) not in (MeanFieldEnv, MeanFieldVectorEnv) or not isinstance(env.episodes, FrozenEpisodes):
        return None
    return env if type(env) is MeanFieldEnv or env.step_limit == env.episodes.step_limit else None


def model_of(env: AnyEnv, user: str) -> FrozenMDP:
    """The frozen game behind `env`. `user` names who needs it, for the refusal."""
    if (inner := bare_env(env)) is None:
        raise InputError(f"{user} needs a game's model, which a simulator or a wrapped environment hides: {env}")
    model: FrozenMDP = inner.episodes.crowd
    return model


def spec_of(env: AnyEnv | EnvList) -> TableSpec:
    """The shape of `env`'s policy table, its discount and its game, through wrappers and subprocesses."""
    specs: list[TableSpec] = [spec for spec in call(env, "table_spec") if spec]
    if not specs:
        observations, actions = index_spaces(env)
        return TableSpec((int(observations.nvec[0]), int(observations.nvec[1]), int(actions.n)), 1.0, None)
    if len(kinds := {(spec.shape, spec.discount) for spec in specs}) > 1:
        raise InputError(f"The environments of a vector must share one shape and one discount; got {sorted(kinds)}")
    if not all(spec.legal is specs[0].legal or np.array_equal(spec.legal, specs[0].legal) for spec in specs):  # type: ignore[arg-type]
        raise InputError("The environments of a vector must share one action mask")
    episodes = episodes_of(env)
    return specs[0]._replace(game=episodes.game) if isinstance(episodes, FiniteEpisodes) else specs[0]


def single_space(env: object, kind: str) -> spaces.Space[object] | None:
    """The "observation" or "action" space of one episode."""
    return getattr(env, f"single_{kind}_space" if isinstance(env, VectorEnv) else f"{kind}_space", None)


def index_spaces(env: object, name: str = "env") -> "tuple[spaces.MultiDiscrete, spaces.Discrete[np.int64]]":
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
        f"{name} must have observations MultiDiscrete([nodes, states]) and discrete actions, all counted from 0; "
        f"got {observations} and {actions}"
    )


def set_flow(env: AnyEnv | EnvList, flow: object) -> None:
    """Make an environment play against another flow from its next step on.

    This reaches through wrappers, vector environments and subprocesses. Assigning `env.flow` would only set an
    attribute of the outermost wrapper.

    Args:
        env: A single or a vector environment of Gymnasium, or a `VecEnv` of Stable-Baselines3.
        flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). For a continuous
            game it is `Particles`. It is checked and copied.

    Raises:
        InputError: If the flow does not fit the game, or nothing inside `env` takes a flow.
    """
    errors = call(env, "flow_error", flow)
    for error in filter(None, errors):
        raise InputError(error)
    # A user's simulator checks nothing itself.
    if not call(env, "set_flow", flow if errors else as_flow(flow, None)):
        raise InputError(f"env must be a mean field environment, with a set_flow method; got {env!r}")
