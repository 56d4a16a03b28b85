"""What an agent sees through wrappers, and the refusal of those under which that is no function of node and state."""

import copy
import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space, iterate

from mfg_envs.arrays import Array, Batch, batch_size, take_rows
from mfg_envs.envs.counting import StepCounter
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import (
    AnyEnv,
    EnvList,
    ask_workers,
    call,
    index_spaces,
    inside,
    single_space,
    spec_of,
    wrappers_in_workers,
)
from mfg_envs.errors import InputError

#: The layers from an environment down to one that wraps nothing, outermost first.
Stack: TypeAlias = tuple[Any, ...]

# Wrappers that pass observations and actions on as they are. Only a name crosses from a subprocess.
_HARMLESS = frozenset({
    "Autoreset", "ClipReward", "DictInfoToList", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing",
    "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "TimeLimit", "TransformReward",
    "VecCheckNan", "VecMonitor", "VecNormalize", "VecVideoRecorder", "CentredRewards", "CentredVectorRewards",
})  # fmt: skip
# Their observations depend on more than the node and the state.
_STATEFUL = (wrappers.AddRenderObservation, wrappers.DelayObservation, wrappers.TimeAwareObservation)
_MAPS_OBSERVATIONS = (gymnasium.ObservationWrapper, VectorObservationWrapper)
_OBSERVATIONS = "an observation must depend on the node and the state alone. Use a stateless ObservationWrapper."
_ACTIONS = "each step must play the game's own action, once. Leave that wrapper out."
_TRIAL_STEPS = _TRIAL_CELLS = 64
# Each cell is asked this many times, so that noise is found even where it strikes one observation in a hundred.
_REPEATS = 16


def view_of(env: AnyEnv | EnvList) -> Callable[[Array], Any]:
    """From a batch of the bare environment's observations to what an agent of `env` sees, through its wrappers."""
    stacks, is_tried = _checked_stacks(env), False

    def view(observations: Array) -> Batch:
        nonlocal is_tried
        if not is_tried and (count := batch_size(observations)):
            _require_one_view(stacks, [take_rows(observations, np.arange(_TRIAL_CELLS) % count)])
            is_tried = True
        return _through_wrappers(stacks[0], observations)

    return view


def observer_of(env: AnyEnv | EnvList) -> Callable[[Array, Array], Any]:
    """From nodes and states to what an agent of `env` sees."""
    stacks = _checked_stacks(env)
    _require_one_view(stacks, _bare_observations(env, *_some_cells(env)))
    return partial(_observe, stacks[0])


def require_indices(env: AnyEnv, user: str, single: bool = False) -> None:
    """Refuse `env` unless it shows the true [node, state] and takes the table's actions. `single` refuses a vector."""
    if single and isinstance(env, VectorEnv):
        raise InputError(f"{user} needs a single environment, as make_env gives, and not a vector")
    (observations, actions), shape = index_spaces(env), spec_of(env).shape
    if (*observations.nvec, actions.n) != shape:
        raise InputError(f"{user} needs the spaces of a table of shape {shape}; got {observations} and {actions}")
    cells = np.column_stack(_some_cells(env))
    for stack in _stacks_of(env):
        is_hidden = wrappers_in_workers(stack[-1]) and any(ask_workers(stack[-1], "has_wrapper_attr", "observation"))
        if is_hidden or not are_equal(_through_wrappers(stack, cells), cells):
            raise InputError(f"{user} needs the observations [node, state] as they are: remove the ObservationWrapper")


def _joined(parts: list[Any], join: Callable[[list[Array]], Array]) -> Batch:
    """`join` of the arrays at each place. Gymnasium's `concatenate` would cast them to the space's type."""
    if isinstance(parts[0], dict):
        return {key: _joined([part[key] for part in parts], join) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_joined(list(column), join) for column in zip(*parts, strict=True))
    return join(parts)


def are_equal(first: Any, second: Any) -> bool:
    """Whether nested observations hold the same numbers. Gymnasium's `data_equivalence` also wants the same types."""
    if isinstance(first, dict):
        has_keys = isinstance(second, dict) and first.keys() == second.keys()
        return has_keys and all(are_equal(first[key], second[key]) for key in first)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(are_equal, first, second))
    return bool(np.array_equal(first, second))


def _stacks_of(env: object) -> list[Stack]:
    return [(env, *stack) for inner in inside(env) for stack in _stacks_of(inner)] or [(env,)]


def _some_cells(env: AnyEnv | EnvList) -> tuple[Array, Array]:
    n_nodes, n_states, _ = spec_of(env).shape
    return np.divmod(np.linspace(0, n_nodes * n_states - 1, _TRIAL_CELLS).astype(np.int64), n_states)


def _bare_observations(env: object, nodes: Array, states: Array) -> list[Array]:
    """A batch from each environment inside. One that is not ours shows its indices."""
    return call(env, "observe", nodes, states) if call(env, "table_spec") else [np.column_stack([nodes, states])]


def _observe(stack: Stack, nodes: Array, states: Array) -> Batch:
    return _through_wrappers(stack, _bare_observations(stack[-1], nodes, states)[0])


def _through_wrappers(stack: Stack, bare: Array) -> Batch:
    seen = copy.deepcopy(bare)  # A wrapper may write into what it is given.
    for layer in reversed(stack):
        if vars(layer).get("norm_obs"):  # A `VecNormalize`.
            seen = layer.normalize_obs(seen)
        elif isinstance(layer, VectorObservationWrapper):
            # It takes exactly `num_envs` observations at a time, and may reuse its output.
            rows = np.arange(batch_size(bare))
            groups = np.resize(rows, (math.ceil(len(rows) / layer.num_envs), layer.num_envs))
            parts = [copy.deepcopy(layer.observations(take_rows(seen, group))) for group in groups]
            seen = take_rows(_joined(parts, np.concatenate), rows)
        elif isinstance(layer, gymnasium.ObservationWrapper):
            singles = iterate(batch_space(layer.env.observation_space, 1), seen)
            seen = _joined([copy.deepcopy(layer.observation(single)) for single in singles], np.array)
    return seen


def _refusal(wrapper: str, reason: str) -> InputError:
    return InputError(f"tabulate cannot see through {wrapper}: {reason}")


def _require_one_view(stacks: list[Stack], bare: list[Array]) -> None:
    """Refuse wrappers that add noise, and members of a vector that differ in their `bare` batches or their wrappers."""
    first = _through_wrappers(stacks[0], bare[0])
    maps = " or ".join(type(layer).__name__ for layer in stacks[0] if isinstance(layer, _MAPS_OBSERVATIONS))
    if maps and not all(are_equal(_through_wrappers(stacks[0], bare[0]), first) for _ in range(_REPEATS)):
        raise _refusal(maps, "it gives one node and state different observations, as noise does. Leave the noise out.")
    is_alike = all(are_equal(other, bare[0]) for other in bare[1:])
    if not is_alike or not all(are_equal(_through_wrappers(stack, bare[0]), first) for stack in stacks[1:]):
        raise InputError(
            "The environments of a vector must all give the same observations, and these do not. "
            "Wrap them alike, and put a normaliser round the whole vector."
        )


def _checked_stacks(env: AnyEnv | EnvList) -> list[Stack]:
    """The layers of `env`, once none of them is known to change the actions or to remember the past."""
    stacks = _stacks_of(env)
    pairs = [pair for stack in stacks for pair in pairwise(stack)]
    for outer, _ in pairs:
        switch = "training" if vars(outer).get("norm_obs") else "update_running_mean"
        if (switch == "training" or isinstance(outer, _MAPS_OBSERVATIONS)) and getattr(outer, switch, False):
            raise _refusal(type(outer).__name__, f"its statistics still move. Freeze them: set its {switch} = False.")
    for outer, inner in {type(outer): (outer, inner) for outer, inner in pairs}.values():
        _check_wrapper(outer, inner)
    for name in wrappers_in_workers(stacks[0][-1]):
        if name not in _HARMLESS:
            raise _refusal(f"{name} in a subprocess", "give it one such environment, made in this process.")
    return stacks


def _check_wrapper(outer: object, inner: object) -> None:
    kind, maps_observations = type(outer), isinstance(outer, _MAPS_OBSERVATIONS)
    changes_space = single_space(outer, "observation") != single_space(inner, "observation")
    if isinstance(outer, _STATEFUL) or (changes_space and not maps_observations):
        raise _refusal(kind.__name__, _OBSERVATIONS)
    changes_actions = single_space(outer, "action") != single_space(inner, "action")
    if changes_actions or isinstance(outer, gymnasium.ActionWrapper | VectorActionWrapper):
        raise _refusal(kind.__name__, _ACTIONS)
    is_wrapper = isinstance(outer, gymnasium.Wrapper | gymnasium.vector.VectorWrapper) or "venv" in vars(outer)
    is_a_librarys = kind.__module__.split(".")[0] in ("gymnasium", "stable_baselines3", "mfg_envs")
    is_known = is_a_librarys and (maps_observations or kind.__name__ in _HARMLESS)
    plain = (gymnasium.Wrapper, gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper)
    if is_wrapper and not is_known and not any(kind.step is base.step and kind.reset is base.reset for base in plain):  # type: ignore[attr-defined]
        _try_out(outer, inner)


def _copy_of(wrapper: object, inner: object) -> tuple[Any, Any]:
    """Deep copies that share the game and its tables with the originals, and whose steps count for no run."""
    layers = {id(layer): layer for stack in _stacks_of(wrapper) for layer in stack}.values()
    memo: dict[int, object] = {}
    for env in (layer for layer in layers if isinstance(layer, GameEnv)):
        shared = (env.game, env.episodes.crowd, env.episodes.observer, env.spec)
        memo |= {id(part): part for part in shared} | {id(env.counter): StepCounter()}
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
    name, maps_observations = type(wrapper).__name__, isinstance(wrapper, _MAPS_OBSERVATIONS)
    try:
        wrapper, inner = _copy_of(wrapper, inner)
    except Exception:  # Open files, pipes and locks each fail in their own way.
        if maps_observations:
            return
        raise _refusal(name, "it cannot be copied to try it out. Give the environment inside it.") from None

    is_list = isinstance(wrapper, EnvList)  # Its steps come in two halves, and its episodes restart themselves.
    sent, given = [], []

    def recorded(method: Callable[..., object], takes_action: bool, gives_observation: bool) -> Callable[..., object]:
        def record(*arguments: object, **keywords: object) -> object:
            if takes_action:
                sent.append(copy.deepcopy([*arguments, *keywords.values()][0]))
            result = method(*arguments, **keywords)
            if gives_observation:
                given.append(copy.deepcopy(result[0] if isinstance(result, tuple) else result))
            return result

        return record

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
                raise _refusal(name, _ACTIONS)
            is_over = bool(np.any(ends))
        pairs.append((given[-1], copy.deepcopy(seen)))
    # Asked afterwards, a wrapper with a memory, or one that reads the environment's state, answers differently.
    for expected, shown in pairs:
        if maps_observations:
            is_single = isinstance(wrapper, gymnasium.ObservationWrapper)
            expected = wrapper.observation(expected) if is_single else wrapper.observations(expected)
        if not are_equal(expected, shown):
            raise _refusal(name, _OBSERVATIONS)
