"""The layers between the environment that an agent is given and the `VecEnv` that its model trains on."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from mfg_envs.arrays import Array
from mfg_envs.envs.env import MeanFieldVectorEnv
from mfg_envs.envs.layers import AnyEnv, ManyEnv, layers_of, wrappers_in_workers
from mfg_envs.envs.wrappers import take_rows
from mfg_envs.errors import InputError


def _split_info(info: dict[str, Any] | list[dict[str, object]], count: int) -> list[dict[str, object]]:
    """One dict for each environment, from Gymnasium's dict of arrays in which `_key` tells who has `key`."""
    if isinstance(info, list):
        return info
    infos: list[dict[str, object]] = [{} for _ in range(count)]
    for key, values in info.items():
        if key.startswith("_") and key[1:] in info:
            continue
        if isinstance(values, dict):
            values = _split_info(values, count)
        elif not (isinstance(values, list | tuple) or np.ndim(values)) or len(values) != count:
            values = [values] * count
        for index in np.flatnonzero(info.get(f"_{key}", np.ones(count))):
            infos[index][key] = values[index]
    return infos


class VectorEpisodeReturns(VectorWrapper):
    """Reports each episode's return and length in `info["episode"]`, for episodes that `reset_mask` restarts.

    Round a `SyncVectorEnv`, Gymnasium's `RecordEpisodeStatistics` zeroes every episode's count at such a restart.
    """

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[object, dict[str, object]]:
        if options and "reset_mask" in options:
            self._returns[options["reset_mask"]] = self._lengths[options["reset_mask"]] = 0
        else:
            self._returns: Array = np.zeros(self.num_envs)
            self._lengths: Array = np.zeros(self.num_envs, dtype=np.int64)
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Array) -> tuple[object, Array, Array, Array, dict[str, object]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._returns += rewards
        self._lengths += 1
        if (finished := terminated | truncated).any():
            info = {**info, "episode": {"r": self._returns.copy(), "l": self._lengths.copy()}, "_episode": finished}
            self._returns[finished] = self._lengths[finished] = 0
        return observations, rewards, terminated, truncated, info


class SB3VecEnv(VecEnv):
    """Restarts an episode on the step that ends it, and reports its last observation in `info`."""

    def __init__(self, env: ManyEnv) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"env must be a vector environment such as make_vec_env gives; got {env!r}")
        if env.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP:
            # Its last observations would not pass through its wrappers.
            raise InputError('env must be a vector environment whose autoreset_mode is "NextStep" or "Disabled"')
        self.env = env
        #: The steps so far, and the actions and the observations of the last one.
        self.steps, self.actions, self.observations = 0, np.empty(0), np.empty(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> VecEnvObs:
        first = self._options[0]
        observations: VecEnvObs
        observations, info = self.env.reset(seed=self._seeds[0], options=dict(first) or None)
        self.reset_infos = _split_info(info, self.num_envs)
        for index, options in enumerate(self._options):
            if options.keys() != first.keys() or not all(np.array_equal(options[key], first[key]) for key in first):
                observations = self._restart(np.arange(self.num_envs) == index, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(self, mask: Array, options: dict[str, object]) -> VecEnvObs:
        observations, info = self.env.reset(options={**options, "reset_mask": mask})
        if info or any(self.reset_infos):
            infos = _split_info(info, self.num_envs)
            for index in np.flatnonzero(mask):
                self.reset_infos[index] = infos[index]
        return cast(VecEnvObs, observations)

    def step_async(self, actions: Array) -> None:
        self.actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self.actions)
        done, infos = terminated | truncated, _split_info(info, self.num_envs)
        if done.any():
            cut_short = (truncated & ~terminated).tolist()
            for index in np.flatnonzero(done).tolist():
                infos[index]["terminal_observation"] = take_rows(observations, index)
                infos[index]["TimeLimit.truncated"] = cut_short[index]
            observations = self._restart(done, {})
        self.steps, self.observations = self.steps + 1, copy.copy(observations)
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[Array | None]:
        return cast(list[Array | None], self.env.render())

    def _members(self, name: str, indices: VecEnvIndices) -> list[Any]:
        """The environments at these indices, if each is an object of its own in this process. Else none."""
        chosen = list(self._get_indices(indices))
        if isinstance(base := self.env.unwrapped, SyncVectorEnv):
            return [base.envs[index] for index in chosen]
        if len(chosen) < self.num_envs:
            raise InputError(f"{name} holds for all {self.num_envs} environments of this vector: leave out indices")
        return []

    def _holder(self, name: str) -> Any:
        """The vector, or the wrapper round it, that has this attribute."""
        vectors = [layer for layer in layers_of(self.env) if isinstance(layer, VectorEnv)]
        return next((layer for layer in vectors if hasattr(layer, name)), self.env.unwrapped)

    def _is_in_members(self, name: str) -> bool:
        base = self.env.unwrapped
        return isinstance(base, SyncVectorEnv | AsyncVectorEnv) and all(base.call("has_wrapper_attr", name))

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[object]:
        if self._is_in_members(attr_name):
            values = cast(Any, self.env.unwrapped).call("get_wrapper_attr", attr_name)
            return [values[index] for index in self._get_indices(indices)]
        return [getattr(self._holder(attr_name), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            self.env_method("set_wrapper_attr", attr_name, value, indices=indices)
        else:
            self._members(attr_name, indices)
            setattr(self._holder(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[object]:
        if method_name == "action_masks" and isinstance(self.env.unwrapped, MeanFieldVectorEnv):
            # One call answers for all, and each environment wants its own row.
            masks = self._holder(method_name).action_masks(*args, **kwargs)
            return [masks[index] for index in self._get_indices(indices)]
        members = self._members(method_name, indices)
        if not self._is_in_members(method_name):
            return [getattr(self._holder(method_name), method_name)(*args, **kwargs)] * (len(members) or self.num_envs)
        if members:
            return [member.get_wrapper_attr(method_name)(*args, **kwargs) for member in members]
        return list(cast(Any, self.env.unwrapped).call(method_name, *args, **kwargs))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        layers = layers_of(self.env)
        is_here = any(isinstance(layer, wrapper_class) for layer in layers)
        is_wrapped = is_here or wrapper_class.__name__ in wrappers_in_workers(layers[-1])
        return [is_wrapped for _ in self._get_indices(indices)]


def with_episode_returns(env: AnyEnv) -> AnyEnv:
    return VectorEpisodeReturns(env) if isinstance(env, VectorEnv) else wrappers.RecordEpisodeStatistics(env)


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
        unit = spaces.Box(-1.0, 1.0, space.shape)
        envs = wrappers.vector.TransformAction(
            envs, partial(in_game_units, space), batch_space(unit, envs.num_envs), unit
        )
    inner = SB3VecEnv(envs)
    outer = inner if wrap is None else wrap(inner)
    if not isinstance(outer, VecEnv) or not any(layer is inner for layer in layers_of(outer)):
        raise InputError(f"wrap must return a VecEnv around the one that it is given; got {outer!r}")
    if outer.observation_space.shape != inner.observation_space.shape or outer.action_space != inner.action_space:
        raise wrap_refusal(outer)
    return outer


def wrap_refusal(env: VecEnv) -> InputError:
    others = [each for each in layers_of(env) if isinstance(each, VecEnvWrapper) and type(each) is not VecNormalize]
    return InputError(
        f"In wrap, {' or '.join(type(each).__name__ for each in others)} changes the observations or the actions. "
        "The trained policy is played outside those wrappers, where only VecNormalize can be applied again. Leave "
        "that wrapper out, or transform the observations in a features_extractor_class."
    )


def normalisers_of(env: VecEnv) -> list[VecNormalize]:
    return [layer for layer in layers_of(env) if isinstance(layer, VecNormalize)]


def freeze(env: VecEnv) -> None:
    """Stop the statistics of every `VecNormalize`, so that an observation depends on the node and state alone."""
    for normaliser in normalisers_of(env):
        normaliser.training = False


def normalised(env: VecEnv, observations: Array) -> Array:
    """What a model on `env` sees of these observations, if only a `VecNormalize` changes them."""
    for normaliser in reversed(normalisers_of(env)):
        observations = np.asarray(normaliser.normalize_obs(observations))
    return observations
