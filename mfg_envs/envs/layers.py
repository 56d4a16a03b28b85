"""The one walk through wrappers, lists of environments and subprocesses: to ask about a game, or to give a flow."""

import re
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias, runtime_checkable

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from mfg_envs.arrays import as_flow
from mfg_envs.continuous.particles import Particles
from mfg_envs.envs.crowd_paths import CrowdEpisodes
from mfg_envs.envs.frozen import FiniteEpisodes, FrozenEnv, TableSpec
from mfg_envs.envs.shell import Episodes
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.vector import MeanFieldVectorEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP

SingleEnv: TypeAlias = gymnasium.Env[Any, Any]
ManyEnv: TypeAlias = VectorEnv[Any, Any, Any]
#: A single or a vector Gymnasium environment, wrapped or not.
AnyEnv: TypeAlias = SingleEnv | ManyEnv
#: The layers from an environment down to one that wraps nothing, outermost first.
Stack: TypeAlias = tuple[object, ...]

# What gymnasium.make adds. These change no observation, action or reward.
_TRANSPARENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


@runtime_checkable
class TakesFlow(Protocol):
    """An environment, or a wrapper, whose players meet a crowd that can be replaced."""

    def set_flow(self, flow: ArrayLike | Particles) -> None:
        """Play against `flow`, in the shape of the game's flows, from the next step on."""


@runtime_checkable
class EnvList(Protocol):
    """Several environments that may live in other processes, behind the interface of a `VecEnv`."""

    def has_attr(self, attr_name: str) -> bool:
        """Whether the environments have this attribute."""

    def get_attr(self, attr_name: str) -> list[object]:
        """The attribute of each environment."""

    def env_method(self, method_name: str, *method_args: Any, **method_kwargs: Any) -> list[object]:
        """Call a method of each environment, and return the results."""


@runtime_checkable
class CallsEnvs(Protocol):
    """Several environments that may live in other processes, behind the interface of an `AsyncVectorEnv`."""

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[object, ...]:
        """Call a method of each environment, or read an attribute, and return the results."""


class Workers:
    """The last layer of a stack whose environments live in other processes, where they can only be asked.

    An error in a worker kills it, so ask `has` before `get` or `call`.
    """

    def __init__(self, owner: EnvList | CallsEnvs) -> None:
        self._owner = owner

    def has(self, name: str) -> bool:
        """Whether every worker's environment, or one of its wrappers, has this attribute."""
        if isinstance(self._owner, EnvList):
            return self._owner.has_attr(name)
        return all(self._owner.call("has_wrapper_attr", name))

    def get(self, name: str) -> list[Any]:
        """The attribute in each worker."""
        return list(self._owner.get_attr(name) if isinstance(self._owner, EnvList) else self._owner.call(name))

    def call(self, name: str, *arguments: object, **keywords: object) -> list[Any]:
        """The method's result in each worker."""
        if isinstance(self._owner, EnvList):
            return list(self._owner.env_method(name, *arguments, **keywords))
        return list(self._owner.call(name, *arguments, **keywords))

    def wrapper_names(self) -> list[str]:
        """The class names of the wrappers in all workers. A wrapper prints as `<Outer<Inner<Env<id>>>>`."""
        printed = [re.sub(r"<[^<>]*-v\d+>", "", text) for text in self.call("__str__")]
        return [name for text in printed for name in re.findall(r"<(\w+)(?=<)", text)]


def _inside(layer: object) -> list[object]:
    """What `layer` holds directly: the environment that it wraps, a list's members, its workers, or nothing."""
    # `venv` comes first, because a wrapper that has one passes every other name on to it.
    for name in ("venv", "env"):
        if (inner := getattr(layer, name, None)) is not None:
            return [inner]
    if isinstance(members := getattr(layer, "envs", None), list | tuple):
        return list(members)
    if not isinstance(layer, Workers) and isinstance(layer, EnvList | CallsEnvs):
        return [Workers(layer)]
    return []


def stacks_of(env: object) -> list[Stack]:
    """One stack for each environment that `env` holds in this process, or one that ends in `Workers`."""
    return [(env, *stack) for inner in _inside(env) for stack in stacks_of(inner)] or [(env,)]


def layers_of(env: AnyEnv | EnvList) -> Iterator[Any]:
    """`env` and all that it wraps, outermost first. Of a list of environments, the first stands for all."""
    return iter(stacks_of(env)[0])


def episodes_of(env: AnyEnv | EnvList) -> Episodes[Any] | None:
    """Our own environment inside `env`, if there is one in this process."""
    inner = stacks_of(env)[0][-1]
    return inner if isinstance(inner, Episodes) else None


def crowd_episodes(env: AnyEnv | EnvList) -> CrowdEpisodes | None:
    """The episodes behind `env`, if each has a crowd of its own, as those of `make_crowd_env` do."""
    inner = episodes_of(env)
    return inner if isinstance(inner, CrowdEpisodes) else None


def bare_env(env: AnyEnv) -> FrozenEnv | None:
    """Our own environment, unless a wrapper, a time limit or a factory's seeds may change what it does.

    Compiled paths need it.
    """
    inner: object = env
    while type(inner) in _TRANSPARENT:
        (inner,) = _inside(inner)
    if type(inner) is MeanFieldEnv and inner._seed_key is None:
        return inner
    return inner if type(inner) is MeanFieldVectorEnv and inner._max_episode_steps is None else None


def model_of(env: AnyEnv, user: str) -> FrozenMDP:
    """The frozen game behind `env`. `user` names who needs it, for the refusal."""
    inner = bare_env(env)
    if inner is None:
        raise InputError(f"{user} needs a game's model, which a simulator or a wrapped environment hides: {env}")
    return inner.mdp


def spec_of(env: AnyEnv | EnvList) -> TableSpec:
    """The shape of `env`'s policy table, its discount and its game, through wrappers and subprocesses."""
    specs = [spec for stack in stacks_of(env) for spec in _specs(stack)]
    if len(kinds := {(spec.shape, spec.discount) for spec in specs}) > 1:
        raise InputError(f"The environments of a vector must share one shape and one discount; got {sorted(kinds)}")
    if not all(spec.legal is specs[0].legal or np.array_equal(spec.legal, specs[0].legal) for spec in specs):  # type: ignore[arg-type]
        raise InputError("The environments of a vector must share one action mask")
    return specs[0]


def _specs(stack: Stack) -> list[TableSpec]:
    inner = stack[-1]
    if isinstance(inner, Workers) and inner.has("_table") and inner.has("flow_shape"):
        return inner.get("_table")
    if isinstance(inner, FiniteEpisodes):
        return [inner._table._replace(game=inner.game)]
    if isinstance(table := getattr(inner, "_table", None), TableSpec):
        return [table]
    observations, actions = index_spaces(stack[0])
    return [TableSpec((int(observations.nvec[0]), int(observations.nvec[1]), int(actions.n)), 1.0, None)]


def single_space(env: object, kind: str) -> spaces.Space[object] | None:
    """The "observation" or "action" space of one episode."""
    return getattr(env, f"single_{kind}_space" if isinstance(env, VectorEnv) else f"{kind}_space", None)


def index_spaces(env: object) -> "tuple[spaces.MultiDiscrete, spaces.Discrete[np.int64]]":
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


def set_flow(env: AnyEnv | EnvList, flow: ArrayLike | Particles) -> None:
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
    stacks = stacks_of(env)
    # One that several stacks share is listed once.
    receivers = {id(receiver): receiver for receiver in map(_receiver, stacks)}.values()
    # All is checked first, because an error in a subprocess kills its worker.
    if any(_has(stack[-1], "_flow_refusal") for stack in stacks) or isinstance(flow, Particles):
        for stack in stacks:
            _check_particles(stack[-1], flow)
    else:
        shapes = {shape for receiver in receivers for shape in _flow_shapes(receiver)}
        flow, *_ = [as_flow(flow, shape) for shape in shapes] or [as_flow(flow, None)]
    for receiver in receivers:
        if isinstance(receiver, Workers):
            receiver.call("set_flow", flow)
        else:
            receiver.set_flow(flow)


def _has(layer: object, name: str) -> bool:
    return layer.has(name) if isinstance(layer, Workers) else hasattr(layer, name)


def _flow_shapes(layer: object) -> list[tuple[int, ...]]:
    if not _has(layer, "flow_shape"):
        return []
    return layer.get("flow_shape") if isinstance(layer, Workers) else [layer.flow_shape]  # type: ignore[attr-defined]


def _check_particles(layer: object, flow: object) -> None:
    if not _has(layer, "_flow_refusal"):
        if _has(layer, "flow_shape"):
            raise InputError("flow must be a table for a finite game; got Particles, which serve continuous games")
    elif isinstance(layer, Workers):
        for refusal in filter(None, layer.call("_flow_refusal", flow)):
            raise InputError(refusal)


def _receiver(stack: Stack) -> TakesFlow | Workers:
    """The outermost layer that takes a flow. Passing it on is that layer's job."""
    for layer in stack:
        if isinstance(layer, TakesFlow) or (isinstance(layer, Workers) and layer.has("set_flow")):
            return layer
    raise InputError(f"env must be a mean field environment, with a set_flow method; got {stack[0]!r}")
