"""The layers between the environment that an agent is given and the `VecEnv` that its model trains on."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space, iterate
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mfg_envs.arrays import Array, Batch
from mfg_envs.envs.layers import AnyEnv, ManyEnv
from mfg_envs.envs.wrappers import are_equal
from mfg_envs.errors import InputError
from mfg_envs.paths.observations import numbers_in


class SB3VecEnv(VecEnv):
    """Restarts an episode on the step that ends it, and reports its last observation in `info`."""

    def __init__(self, env: ManyEnv) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"env must be a vector environment such as make_vec_env gives; got {env!r}")
        if env.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP:
            # Its last observations would not pass through its wrappers.
            raise InputError('env must be a vector environment whose autoreset_mode is "NextStep" or "Disabled"')
        self.env, self._inner = env, env.unwrapped
        self._with_info_lists: Any = wrappers.vector.DictInfoToList(env)
        #: Whether it holds an environment for each episode, where ours play all in one object.
        self._has_members = isinstance(self._inner, SyncVectorEnv | AsyncVectorEnv)
        #: The steps so far, and the actions and the observations of the last one.
        self.steps, self.actions, self.observations = 0, np.empty(0), np.empty(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        observations, self.reset_infos = self._with_info_lists.reset(seed=self._seeds[0])
        for index, options in enumerate(self._options):
            if options:
                observations = self._restart(np.arange(self.num_envs) == index, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(self, mask: Array, options: dict[str, object]) -> Any:
        observations, infos = self._with_info_lists.reset(options={**options, "reset_mask": mask})
        for index in np.flatnonzero(mask).tolist():
            self.reset_infos[index] = infos[index]
        return observations

    def step_async(self, actions: Array) -> None:
        self.actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, infos = self._with_info_lists.step(self.actions)
        if (done := terminated | truncated).any():
            last = list(iterate(self.env.observation_space, copy.deepcopy(observations)))
            cut_short = (truncated & ~terminated).tolist()
            for index in np.flatnonzero(done).tolist():
                infos[index].update({"terminal_observation": last[index], "TimeLimit.truncated": cut_short[index]})
            observations = self._restart(done, {})
        self.steps, self.observations = self.steps + 1, copy.copy(observations)
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return self.env.render()

    def has_attr(self, attr_name: str) -> bool:
        if self._has_members:
            return all(self.env_method("has_wrapper_attr", attr_name))
        return hasattr(self._inner, attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[object]:
        if self._has_members:
            values = self.env_method("get_wrapper_attr", attr_name)
            return [values[index] for index in self._get_indices(indices)]
        return [getattr(self._inner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self.env_method("set_wrapper_attr" if self._has_members else "__setattr__", attr_name, value, indices=indices)

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        inner, chosen = self._inner, list(self._get_indices(indices))
        if isinstance(inner, SyncVectorEnv):
            return [inner.envs[index].get_wrapper_attr(method_name)(*args, **kwargs) for index in chosen]
        if len(chosen) < self.num_envs:
            raise InputError(
                f"These {self.num_envs} environments share their methods and attributes: leave out indices"
            )
        if isinstance(inner, AsyncVectorEnv):
            return list(inner.call(method_name, *args, **kwargs))
        answer = getattr(inner, method_name)(*args, **kwargs)
        return list(answer) if method_name == "action_masks" else [answer] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        members = self._inner.envs if isinstance(self._inner, SyncVectorEnv) else None
        return [members is not None and is_wrapped(members[i], wrapper_class) for i in self._get_indices(indices)]


def map_rewards(env: AnyEnv, function: Callable[[Any], Any]) -> AnyEnv:
    if isinstance(env, VectorEnv):
        return wrappers.vector.TransformReward(env, function)
    return wrappers.TransformReward(env, function)


def in_game_units(space: object, actions: Array) -> Array:
    """A model's actions, as the game with this action space takes them."""
    if not isinstance(space, spaces.Box):
        return np.asarray(actions)
    return np.asarray(space.low + (np.asarray(actions, float) + 1) / 2 * (space.high - space.low))


def for_model(env: AnyEnv, wrap: Callable[[VecEnv], VecEnv] | None) -> VecEnv:
    """`env` as a `VecEnv`, inside the user's wrappers.

    A `Box` of actions is scaled to [−1, 1], which the library's networks and noises assume.
    """
    envs = env if isinstance(env, VectorEnv) else SyncVectorEnv([lambda: env], autoreset_mode=AutoresetMode.DISABLED)
    if isinstance(space := envs.single_action_space, spaces.Box):
        unit, convert = spaces.Box(-1.0, 1.0, space.shape), partial(in_game_units, space)
        envs = wrappers.vector.TransformAction(envs, convert, batch_space(unit, envs.num_envs), unit)
    inner = SB3VecEnv(envs)
    outer = inner if wrap is None else wrap(inner)
    if not isinstance(outer, VecEnv) or outer.unwrapped is not inner:
        raise InputError(f"wrap must return a VecEnv around the one that it is given; got {outer!r}")
    shapes = {(each.observation_space.shape, numbers_in(each.observation_space)) for each in (outer, inner)}
    if len(shapes) > 1 or outer.action_space != inner.action_space:
        raise _wrap_refusal(outer)
    return outer


class WrapCheck(BaseCallback):
    """Refuses a `wrap` at the first step in which it changes an action, or an observation but by `VecNormalize`."""

    def _on_step(self) -> bool:
        if "new_obs" not in self.locals:
            raise InputError(
                f"{type(self.model).__name__} does not show its steps to callbacks, so wrap cannot be checked. Leave "
                "wrap out."
            )
        inner: Any = self.training_env.unwrapped
        actions = self.locals.get("clipped_actions", self.locals["actions"])
        seen = normalised(normalisers_of(self.training_env), inner.observations)
        is_unchanged = are_equal(self.locals["new_obs"], seen) and np.array_equal(actions, inner.actions)
        if not is_unchanged or inner.steps != self.n_calls:
            raise _wrap_refusal(self.training_env)
        return True


def _wrappers_of(env: VecEnv | None) -> list[VecEnvWrapper]:
    """Innermost first."""
    return [*_wrappers_of(env.venv), env] if isinstance(env, VecEnvWrapper) else []


def _wrap_refusal(env: VecEnv) -> InputError:
    names = " or ".join(type(each).__name__ for each in _wrappers_of(env) if type(each) is not VecNormalize)
    return InputError(
        f"In wrap, {names} changes the observations or the actions. The trained policy is played outside those "
        "wrappers, where only VecNormalize can be applied again. Leave that wrapper out, or transform the "
        "observations in a features_extractor_class."
    )


def normalisers_of(env: VecEnv | None) -> list[VecNormalize]:
    return [each for each in _wrappers_of(env) if isinstance(each, VecNormalize)]


def freeze(env: VecEnv | None) -> None:
    """Stop the statistics of every `VecNormalize`, so that an observation depends on the node and state alone."""
    for normaliser in normalisers_of(env):
        normaliser.training = False


def normalised(normalisers: list[VecNormalize], observations: Batch) -> Batch:
    for normaliser in normalisers:
        observations = normaliser.normalize_obs(observations)
    return observations
