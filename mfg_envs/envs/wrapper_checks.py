"""Refusing the wrappers under which a function of observations is no policy of the game."""

import copy
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper
from gymnasium.vector.utils import batch_space

from mfg_envs.envs.counting import StepTotal
from mfg_envs.envs.layers import AnyEnv, EnvList, Stack, Workers, single_space, stacks_of
from mfg_envs.envs.shell import Episodes
from mfg_envs.errors import InputError

# Wrappers of libraries that pass observations and actions on as they are. Only a name crosses from a subprocess.
_HARMLESS = frozenset({
    "Autoreset", "ClipReward", "DictInfoToList", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing",
    "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "TimeLimit", "TransformReward",
    "VecCheckNan", "VecMonitor", "VecNormalize", "VecVideoRecorder", "_Centred", "_CentredVector",
})  # fmt: skip
_LIBRARIES = ("gymnasium", "stable_baselines3", "mfg_envs")
# Their observations depend on more than the node and the state.
_STATEFUL = (
    wrappers.AddRenderObservation,
    wrappers.DelayObservation,
    wrappers.FrameStackObservation,
    wrappers.MaxAndSkipObservation,
    wrappers.TimeAwareObservation,
)
_NORMALISERS = (wrappers.NormalizeObservation, wrappers.vector.NormalizeObservation)
MAPS_OBSERVATIONS = (gymnasium.ObservationWrapper, VectorObservationWrapper)
_OBSERVATIONS = "an observation must depend on the node and the state alone. Use a stateless ObservationWrapper."
_ACTIONS = "each step must play the game's own action, once. Leave that wrapper out."
_TRIAL_STEPS = 64
# The parts of an environment that no step changes, and that may be large.
_SHARED = ("_game", "mdp", "crowd", "_paths", "observer", "_spec")


def are_equal(first: Any, second: Any) -> bool:
    """Whether nested observations hold the same numbers. Gymnasium's `data_equivalence` also wants the same types."""
    if isinstance(first, Mapping):
        has_keys = isinstance(second, Mapping) and first.keys() == second.keys()
        return has_keys and all(are_equal(first[key], second[key]) for key in first)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(are_equal, first, second))
    return bool(np.array_equal(first, second))


def checked_stacks(env: AnyEnv | EnvList) -> list[Stack]:
    """The layers of `env`, once none of them is known to change the actions or to remember the past."""
    stacks, checked = stacks_of(env), set()
    for stack in stacks:
        for outer, inner in pairwise(stack):
            _require_frozen(outer)
            if isinstance(inner, Workers):
                for name in inner.wrapper_names():
                    if name not in _HARMLESS:
                        raise refusal(f"{name} in a subprocess", "give it one such environment, made in this process.")
            elif type(outer) not in checked:
                checked.add(type(outer))
                _check_wrapper(outer, inner)
    return stacks


def refusal(wrapper: str, reason: str) -> InputError:
    return InputError(f"tabulate cannot see through {wrapper}: {reason}")


def is_vec_normaliser(layer: object) -> bool:
    """Whether this is a `VecNormalize` that acts on observations."""
    return bool(getattr(layer, "__dict__", {}).get("norm_obs", False))


def _require_frozen(layer: object) -> None:
    if isinstance(layer, _NORMALISERS) and layer.update_running_mean:
        switch = "update_running_mean"
    elif is_vec_normaliser(layer) and vars(layer)["training"]:
        switch = "training"
    else:
        return
    raise refusal(type(layer).__name__, f"its statistics still move. Freeze them first: set its {switch} = False.")


def _check_wrapper(outer: object, inner: object) -> None:
    name = type(outer).__name__
    maps_observations = isinstance(outer, MAPS_OBSERVATIONS)
    changes_space = single_space(outer, "observation") != single_space(inner, "observation")
    if isinstance(outer, _STATEFUL) or (changes_space and not maps_observations):
        raise refusal(name, _OBSERVATIONS)
    changes_actions = single_space(outer, "action") != single_space(inner, "action")
    if changes_actions or isinstance(outer, gymnasium.ActionWrapper | VectorActionWrapper):
        raise refusal(name, _ACTIONS)
    is_wrapper = isinstance(outer, gymnasium.Wrapper | gymnasium.vector.VectorWrapper) or "venv" in vars(outer)
    is_known = type(outer).__module__.split(".")[0] in _LIBRARIES and (maps_observations or name in _HARMLESS)
    if is_wrapper and not is_known and not _only_maps_rewards(type(outer)):
        _try_out(outer, inner)


def _only_maps_rewards(kind: type) -> bool:
    bases = (gymnasium.Wrapper, gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper)
    return any(all(getattr(kind, name) is getattr(base, name) for name in ("step", "reset")) for base in bases)


def _copy_of(wrapper: object, inner: object) -> tuple[Any, Any]:
    """Deep copies that share the game and its tables with the originals, and whose steps count for no run."""
    layers = {id(layer): layer for stack in stacks_of(wrapper) for layer in stack}.values()
    memo: dict[int, object] = {}
    for layer in layers:
        if isinstance(layer, Episodes):
            memo |= {id(part): part for part in map(vars(layer).get, _SHARED)} | {id(layer._total): StepTotal()}
    # `deepcopy` fails on the wrappers of a `VecEnv`: they forward unknown names, and keep their class's members.
    forwarding = [layer for layer in layers if "venv" in vars(layer)]
    for layer in forwarding:
        members = vars(layer).get("class_attributes")
        memo |= {id(layer): object.__new__(type(layer)), id(members): members}
    for layer in forwarding:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    return copy.deepcopy((wrapper, inner), memo)


def _try_out(wrapper: Any, inner: Any) -> None:
    """Play a few steps on a copy of an unknown wrapper, and compare what goes in with what comes out."""
    name, maps_observations = type(wrapper).__name__, isinstance(wrapper, MAPS_OBSERVATIONS)
    try:
        wrapper, inner = _copy_of(wrapper, inner)
    except Exception:  # Open files, pipes and locks each fail in their own way.
        if maps_observations:
            return
        raise refusal(name, "it cannot be copied to try it out. Give the environment inside it.") from None

    is_list = isinstance(wrapper, EnvList)  # Its steps come in two halves, and its episodes restart themselves.
    sent, given = [], []

    def recorded(method: Callable[..., object], takes_action: bool, gives_observation: bool) -> Callable[..., object]:
        def call(*arguments: object, **keywords: object) -> object:
            if takes_action:
                sent.append(copy.deepcopy([*arguments, *keywords.values()][0]))
            result = method(*arguments, **keywords)
            if gives_observation:
                given.append(copy.deepcopy(result[0] if isinstance(result, tuple) else result))
            return result

        return call

    inner.reset = recorded(inner.reset, takes_action=False, gives_observation=True)
    if is_list:
        inner.step_async = recorded(inner.step_async, takes_action=True, gives_observation=False)
        inner.step_wait = recorded(inner.step_wait, takes_action=False, gives_observation=True)
    else:
        inner.step = recorded(inner.step, takes_action=True, gives_observation=True)

    actions = batch_space(wrapper.action_space, wrapper.num_envs) if is_list else copy.deepcopy(wrapper.action_space)
    actions.seed(0)
    pairs, is_over = [], True
    for step in range(_TRIAL_STEPS):
        if is_over:
            seen = wrapper.reset() if is_list else wrapper.reset(seed=step)[0]
            is_over = False
        else:
            sent.clear()
            seen, _, *ends, _ = wrapper.step(copy.deepcopy(action := actions.sample()))
            if len(sent) != 1 or not are_equal(sent[0], action):
                raise refusal(name, _ACTIONS)
            is_over = bool(np.any(ends))
        pairs.append((given[-1], copy.deepcopy(seen)))
    # Asked afterwards, a wrapper with a memory, or one that reads the environment's state, answers differently.
    for inside, outside in pairs:
        if maps_observations:
            is_single = isinstance(wrapper, gymnasium.ObservationWrapper)
            inside = wrapper.observation(inside) if is_single else wrapper.observations(inside)
        if not are_equal(inside, outside):
            raise refusal(name, _OBSERVATIONS)
