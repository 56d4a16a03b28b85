"""A continuous game's rules, with all that goes in and comes out checked."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, as_floats, as_policy, read_only
from mfg_envs.continuous_game import ContinuousGame, SampledGame, as_continuous_game
from mfg_envs.errors import InputError, call_rule
from mfg_envs.finite.sampling import cumulate, draw_rows
from mfg_envs.policy import as_probabilities

# A Box keeps its bounds in float32, which may round them inward.
_SLACK = 1e-6


class Actions:
    """An action space. `count` is the number of `Discrete` actions, and 0 for a `Box`."""

    def __init__(self, low: Array, high: Array, count: int = 0) -> None:
        self.low, self.high, self.count = np.asarray(low, float), np.asarray(high, float), count
        self.shape: tuple[int, ...] = () if count else self.low.shape

    @classmethod
    def of(cls, space: "spaces.Box | spaces.Discrete[Any]") -> "Actions":
        if isinstance(space, spaces.Discrete):
            return cls(np.zeros(1), np.array([space.n - 1]), int(space.n))
        return cls(space.low, space.high)

    def checked(self, name: str, actions: object, count: int) -> Array:
        """`count` actions as the rules take them: clipped to the box, and read-only."""
        if self.count and type(actions) is np.ndarray and actions.dtype.kind == "i" and actions.shape == (count,):
            whole = actions.astype(np.int64)  # The usual case, in fewer passes.
            if whole.view(np.uint64).max(initial=0) < self.count:  # A negative number is then a huge one.
                return read_only(whole)
        array = as_floats(name, actions.detach().cpu() if hasattr(actions, "detach") else actions)
        if array.shape == (count,) and self.shape == (1,):
            array = array[:, None]
        if array.shape != (count, *self.shape):
            raise InputError(f"{name} must have shape {(count, *self.shape)}; got shape {array.shape}")
        clipped = np.minimum(np.maximum(array, self.low), self.high)
        if np.isnan(clipped.sum()):
            raise InputError(f"{name} must be numbers; got NaN for player {np.argwhere(np.isnan(array))[0, 0]}")
        if not self.count:
            return read_only(clipped)
        if (invalid := array != np.floor(clipped)).any():
            raise InputError(f"{name} must be whole numbers from 0 to {self.count - 1}; got {array[invalid][0]:g}")
        return read_only(array.astype(np.int64))

    def are_probabilities(self, answer: object) -> bool:
        """Whether a policy has answered with a row of probabilities for each player."""
        return bool(self.count) and len(shape := np.shape(answer)) == 2 and shape[1] == self.count  # type: ignore[call-overload]

    def chosen(self, answer: object, count: int, rng: np.random.Generator) -> Array:
        """A policy's `count` actions, checked, or drawn from its probabilities."""
        if self.are_probabilities(answer):
            table, shape = as_probabilities(answer, count, self.count), (1, count, self.count)
            answer = draw_rows(cumulate(as_policy(table[None], shape, "The policy's probabilities")[0]), rng)
        return self.checked("The policy's actions", answer, count)

    def uniform(self, count: int, rng: np.random.Generator) -> Array:
        if self.count:
            return rng.integers(self.count, size=count)
        return rng.uniform(self.low, self.high, (count, *self.shape))


class Rules:
    def __init__(self, game: SampledGame) -> None:
        self.game = as_continuous_game(game)
        self.actions, self.dimension = Actions.of(game.action_space), int(game.state_space.shape[0])
        low, high = game.state_space.low.astype(float), game.state_space.high.astype(float)
        most = np.finfo(np.float32).max
        self._lowest = np.maximum(low - _SLACK * (1 + np.abs(low)), -most)
        self._highest = np.minimum(high + _SLACK * (1 + np.abs(high)), most)

    def checked_states(self, name: str, states: object, count: int) -> Array:
        array = as_floats(name, states)
        if array.shape != (count, self.dimension):
            raise InputError(
                f"{name} must have shape (count, state dimension) = {(count, self.dimension)}; got shape {array.shape}"
            )
        inside = (array >= self._lowest) & (array <= self._highest)
        if not inside.all():
            player, axis = np.argwhere(~inside)[0]
            if not np.isfinite(value := array[player, axis]):
                raise InputError(f"{name} must be finite; got {str(value).replace('nan', 'NaN')} on axis {axis}")
            space = self.game.state_space
            raise InputError(
                f"{name} must lie within state_space; got {value:g} on axis {axis}, outside "
                f"[{space.low[axis]:g}, {space.high[axis]:g}]. Clip the state, or widen the box."
            )
        return read_only(array)

    def sample_initial(self, count: int, rng: np.random.Generator) -> Array:
        assert isinstance(self.game, ContinuousGame)
        return self.checked_states("The states from sample_initial", self.game.sample_initial(count, rng), count)

    def reward(self, node: int, states: Array, actions: Array, crowd: object) -> Array:
        rewards = as_floats("reward", call_rule("reward", self.game.reward, node, states, actions, crowd))
        if rewards.shape != (len(states),):
            raise InputError(
                f"reward must have shape (count,) = ({len(states)},); got shape {rewards.shape} at node {node}"
            )
        if not np.isfinite(rewards.sum()):
            player = int(np.abs(rewards).argmax())
            raise InputError(
                f"reward must be finite; got {str(rewards[player]).replace('nan', 'NaN')} at node {node}, for the "
                f"state {states[player]} and the action {actions[player]}"
            )
        return rewards

    def step(self, edge: int, states: Array, actions: Array, crowd: object, rng: np.random.Generator) -> Array:
        assert isinstance(self.game, ContinuousGame)
        graph = self.game.scenarios
        node = int(graph.parent[edge])
        following = call_rule("step", self.game.step, node, graph.shock[edge], states, actions, crowd, rng)
        return self.checked_states(f"The states from step at node {node}", following, len(states))


def feature_range(game: SampledGame) -> Array:
    """(state dimension, 2): the low and the high end of what features and pictures cover on each axis."""
    if game.feature_range is not None:
        return np.atleast_2d(np.array(game.feature_range, dtype=float))
    bounds = np.column_stack([game.state_space.low, game.state_space.high]).astype(float)
    # A crowd moves, so the range is wide enough to hold the origin and a few times its first spread.
    start = Rules(game).sample_initial(1000, np.random.default_rng(0))
    reach = np.maximum(4 * start.std(axis=0), 1.0)
    around = np.column_stack([np.minimum(start.min(axis=0), 0) - reach, np.maximum(start.max(axis=0), 0) + reach])
    return np.asarray(np.where(np.isfinite(bounds), bounds, around))
