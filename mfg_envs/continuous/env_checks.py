"""The checks that a user's Gymnasium environment passes once, before it becomes a game."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import passive_env_checker as checker

from mfg_envs.errors import InputError

# The most steps of each trial episode: many starts, and one long run.
_TRIAL_EPISODES = (*[8] * 15, 200)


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

    Such copies agree on the same seeds and actions, while one of them does not repeat itself. Copies that differ from
    the outset draw on a source that no seed controls, and their players are still independent.
    """
    layer: Any = first
    while isinstance(layer, gymnasium.Wrapper):
        if getattr(layer, "update_running_mean", False):
            raise InputError(
                f"{type(layer).__name__} keeps running statistics, so the game's rules would change as it is played. "
                'Take it off, and let the agent normalise, as in SB3Agent("PPO", wrap=VecNormalize).'
            )
        layer = layer.env
    played = list(_trial(first, horizon))
    if _agree(played, _trial(second, horizon)) and not _agree(played, _trial(first, horizon)):
        raise InputError(
            "The same seed and actions give the environment another episode the second time, and all its copies change "
            "alike, so the players would be clones. Call super().reset(seed=seed), draw only from self.np_random, and "
            "keep nothing from one episode to the next."
        )


def _trial(env: gymnasium.Env[Any, Any], horizon: int) -> Iterator[Any]:
    """The numbers that each `reset` and `step` of some seeded episodes returns."""
    space, actions = env.observation_space, copy.deepcopy(env.action_space)
    actions.seed(0)

    def numbers(observation: Any, *others: Any) -> Any:
        check_range(space, [observation])
        flat = observation if isinstance(space, spaces.Discrete) else spaces.flatten(space, observation)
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
