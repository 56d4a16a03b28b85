"""The checks that a user's Gymnasium environment passes once, before it becomes a game."""

import copy
import pickle
import random
import warnings
from collections import deque
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import passive_env_checker as checker

from mfg_envs.errors import InputError

# The most steps of each trial episode: many starts, and one long run.
_TRIAL_EPISODES = (*[8] * 15, 200)
_MOST_OBJECTS = 100_000


def check_interface(env: gymnasium.Env[Any, Any]) -> None:
    """Refuse what Gymnasium's passive checker calls an error, and Gym's older interface. Its advice is ignored."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            checker.check_action_space(env.action_space)
            checker.check_observation_space(env.observation_space)
            _require_numbers(env.observation_space, "observation")
            start = checker.env_reset_passive_checker(env, seed=0)
            if not (isinstance(start, tuple) and len(start) == 2):
                raise InputError("The environment's reset must return (observation, info)")
            actions = copy.deepcopy(env.action_space)
            actions.seed(0)
            if len(checker.env_step_passive_checker(env, actions.sample())) != 5:
                raise InputError(
                    "The environment's step must return (observation, reward, terminated, truncated, info)"
                )
    except (AssertionError, AttributeError, TypeError, gymnasium.error.Error) as error:
        raise InputError(f"The environment fails Gymnasium's checker: {error!r}") from error


def _require_numbers(space: spaces.Space[Any], name: str) -> None:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            _require_numbers(part, f"{name}[{key!r}]")
    elif type(space).is_np_flattenable is spaces.Space.is_np_flattenable or not space.is_np_flattenable:
        raise InputError(
            f"The {name} is a {type(space).__name__}, which Gymnasium cannot flatten into numbers. Leave it out with "
            "gymnasium.wrappers.FilterObservation, or convert it with an ObservationWrapper."
        )


def check_range(space: spaces.Space[Any], observations: Any) -> None:
    """Refuse a batch with a whole number outside its space, whose one-hot form would be that of another, or none."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            check_range(part, [each[key] for each in observations])
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        seen, count = np.asarray(observations), space.n if isinstance(space, spaces.Discrete) else space.nvec
        if (is_outside := (seen < space.start) | (seen >= space.start + count) | (seen % 1 != 0)).any():
            raise InputError(
                f"The environment returned the observation {seen[is_outside][0]:g}, which is outside {space}. Widen "
                "its observation_space."
            )


def check_independence(first: gymnasium.Env[Any, Any], second: gymnasium.Env[Any, Any], horizon: int) -> None:
    """Refuse two new copies that keep something from one episode to the next, and keep it alike.

    Such copies agree on the same seeds and actions, while one of them does not repeat itself. That is asked of what
    they return, and of each generator that they hold, whose draws other noise may hide or a short trial may miss.
    """
    layer: Any = first
    while isinstance(layer, gymnasium.Wrapper):
        if getattr(layer, "update_running_mean", False):
            raise InputError(
                f"{type(layer).__name__} keeps running statistics, so the game's rules would change as it is played. "
                'Take it off, and let the agent normalise, as in SB3Agent("PPO", wrap=VecNormalize).'
            )
        layer = layer.env
    ours, theirs = _generators_after_reset(first), _generators_after_reset(second)
    played = list(_trial(first, horizon))
    keeps_something = _agree(played, _trial(second, horizon)) and not _agree(played, _trial(first, horizon))
    later = _generators_after_reset(first)
    for path in ours.keys() & theirs.keys() & later.keys():
        is_shared = ours[path][0] == theirs[path][0]  # Copies that share one generator take turns at it.
        keeps_something |= not is_shared and theirs[path][1] == ours[path][1] != later[path][1]
    if keeps_something:
        raise InputError(
            "The same seed and actions give the environment another episode the second time, and all its copies change "
            "alike, so the players would be clones. Call super().reset(seed=seed), draw only from self.np_random, and "
            "keep nothing from one episode to the next."
        )


def _generators_after_reset(env: gymnasium.Env[Any, Any]) -> dict[str, tuple[int, bytes]]:
    """The identity and the state of each generator in the environment's attributes, and in theirs, by its path."""
    env.reset(seed=0)
    states, waiting, seen = {}, deque[tuple[str, Any]]([("", env)]), {id(env)}
    while waiting and len(seen) < _MOST_OBJECTS:
        path, value = waiting.popleft()
        if isinstance(value, np.random.Generator | np.random.RandomState) or type(value) is random.Random:
            states[path] = id(value), pickle.dumps(value)
        elif not isinstance(value, ModuleType | type):
            parts = dict(enumerate(value)) if isinstance(value, list | tuple) else value
            for name, part in (parts if isinstance(parts, dict) else getattr(value, "__dict__", {})).items():
                if id(part) not in seen:
                    seen.add(id(part))
                    waiting.append((f"{path}.{name}", part))
    return states


def _trial(env: gymnasium.Env[Any, Any], horizon: int) -> Iterator[Any]:
    """The numbers that each `reset` and `step` of some seeded episodes returns."""
    space, actions = env.observation_space, copy.deepcopy(env.action_space)
    actions.seed(0)

    def numbers(observation: Any, *others: Any) -> Any:
        check_range(space, [observation])
        flat: Any = observation if isinstance(space, spaces.Discrete) else spaces.flatten(space, observation)
        return np.hstack([flat, *others])

    for seed, length in enumerate(_TRIAL_EPISODES):
        yield numbers(env.reset(seed=seed)[0], 0, False)
        for _ in range(min(length, horizon + 1)):
            observation, reward, terminated, truncated, _ = env.step(actions.sample())
            yield numbers(observation, reward, terminated)
            if terminated or truncated:
                break


def _agree(played: list[Any], other: Iterator[Any]) -> bool:
    """Whether two trials are equal, or first part by no more than rounding, which a physics engine may then amplify."""
    for ours, theirs in zip(played, other, strict=False):
        if not np.array_equal(ours, theirs, equal_nan=True):
            return bool(np.allclose(ours, theirs, rtol=1e-4, atol=1e-6))
    return True
