"""A Gymnasium environment with a crowd, as a game whose flow is a sample of episodes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_positive
from mfg_envs._support.pickling import PicklesFunctions
from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.copies import Copies, Source, UserEnv
from mfg_envs.continuous.density import Density, still_playing
from mfg_envs.continuous.rules import Actions
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, call_rule
from mfg_envs.scenarios import ScenarioGraph

#: The user's functions of (time, observations, actions, crowd), and of (env, time, crowd).
CrowdReward: TypeAlias = Callable[[int, Array, Array, Any], ArrayLike]
BeforeStep: TypeAlias = Callable[[Any, int, Any], object]
#: The name of the statistic.
PLAYING = "share_playing"
#: A game with more nodes than this has long episodes.
LONGEST_SHORT_EPISODE = 32
# The steps of a sampled flow whose episodes are stepped one by one, and the limits on the players that this gives.
_FLOW_STEPS, _FEWEST_PLAYERS, _MOST_PLAYERS = 25_000, 128, 1000
_MOST_AXES_WITH_BUMPS = 8
_PROBES, _MOST_DISCRETE = 32, 10_000
# Bounds that are this many times as wide as the range that random play reaches say nothing about the scale.
_LOOSE = 50


class SampledCrowd:
    """The players of a Gymnasium game at one time, as `crowd_reward` and `before_step` get them."""

    def __init__(self, states: Array, actions: Array, source: Source) -> None:
        self._states, self._actions, self._source = states, actions, source
        self._densities: dict[object, Density] = {}

    @cached_property
    def share(self) -> float:
        """The share of all players who still play."""
        return float(still_playing(self._states).mean())

    @cached_property
    def observations(self) -> Array:
        """Theirs: flattened, in shape (players, numbers), or in shape (players,) if they are `Discrete`."""
        return _as_given(self._states[still_playing(self._states), : self._source.dimension], self._source.is_discrete)

    @cached_property
    def positions(self) -> Array:
        """Theirs, in the same form, with one integer as a `Discrete`. Without a `position` they are `observations`."""
        return _as_given(self._states[still_playing(self._states), self._source.crowd_axes], self._source.has_cells)

    @cached_property
    def actions(self) -> Array:
        """Theirs, in shape (players, numbers), or in shape (players,) if they are `Discrete`."""
        return read_only(self._actions[still_playing(self._states)])

    def density_at(self, observations: ArrayLike, axes: Sequence[int] | None = None, width: float = 0.1) -> Array:
        """Give the crowd's density, which sums or integrates to `share`.

        Args:
            observations: A batch, in the form of `self.positions`.
            axes: Their axes on which it is taken. None takes all, if they are cells or there are at most 3.
            width: The standard deviation of its Gaussian kernel. Cells have none.

        Returns:
            A number for each observation.
        """
        source, given = self._source, as_floats("observations", observations)
        places = self._states[None, :, source.crowd_axes]
        dimension, noun = places.shape[2], "positions" if source.position else "observations"
        if (given.ndim > 1 or dimension > 1) and given.shape[-1:] != (dimension,):
            raise InputError(f"density_at takes whole {noun} of {dimension} numbers; got shape {given.shape}")
        key = source.checked_axes(axes), 0.0 if source.has_cells else as_positive("width", width)
        if key not in self._densities:
            self._densities[key] = Density(places, *key)
        rows = given.reshape(-1, dimension)
        return self._densities[key].at(np.zeros(len(rows), dtype=np.int64), rows)


def _as_given(rows: Array, are_whole: bool) -> Array:
    """Rows of floats, in the form that the user's rules get."""
    if not are_whole:
        return read_only(rows)
    return read_only((rows[:, 0] if rows.shape[1] == 1 else rows).astype(np.int64))


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name} {axis}" for axis in range(count)]


def checked_crowd_reward(rule: CrowdReward, time: int, observations: Array, actions: Array, crowd: Any) -> Array:
    rewards = as_floats("crowd_reward", call_rule("crowd_reward", rule, time, observations, actions, crowd))
    if rewards.shape not in ((), (len(actions),)):
        raise InputError(f"crowd_reward must have shape (count,) = ({len(actions)},); got shape {rewards.shape}")
    if not np.isfinite(rewards.sum()):
        hint = "" if crowd.share else " All of the crowd has left by then, so check crowd.share first."
        raise InputError(f"crowd_reward must be finite; got NaN or an infinity at time {time}.{hint}")
    return np.broadcast_to(rewards, len(actions))


class GymnasiumGame(PicklesFunctions, SampledGame):
    """What `from_gymnasium` returns where it has no table. A state is a flattened observation, and any position.

    Only whole episodes can be played, so there is no `step`. A player who has left has the state NaN.
    """

    players_leave = True

    def __init__(
        self,
        source: Source,
        aversion: float,
        axes: tuple[int, ...],
        width: float,
        crowd_reward: CrowdReward | None,
        before_step: BeforeStep | None,
        discount: float,
    ) -> None:
        self.source, self.aversion, self.axes, self.width = source, aversion, axes, 0.0 if source.has_cells else width
        self.crowd_reward, self.before_step = crowd_reward, before_step
        names = _numbered("observation", source.dimension) + _numbered("position", source.state_size - source.dimension)
        tried = self._random_states()
        ranges = self._observed_range(tried[:, : source.dimension]), self._position_range(tried[:, source.dimension :])
        super().__init__(
            spaces.Box(-np.inf, np.inf, (source.state_size,), np.float64),
            source.player_actions(),
            ScenarioGraph.chain(source.horizon),
            discount,
            feature_range=np.vstack(ranges),
            state_names=names,
        )

    def _random_states(self) -> Array:
        """Those that some episodes of random play reach, which also tries the environment."""
        actions = Actions.of(self.source.player_actions())
        rng, playing = np.random.default_rng(0), np.ones(_PROBES, dtype=bool)
        with self.copies(_PROBES) as copies:
            copies.start(playing, rng)
            seen = [copies.states.copy()]
            for time in range(self.source.horizon + 1):
                playing &= ~copies.step(np.full(_PROBES, time), actions.uniform(_PROBES, rng), playing.copy(), None)[1]
                seen.append(copies.states[playing])
                if not playing.any():
                    break
        return np.concatenate(seen)

    def _position_range(self, positions: Array) -> Array:
        """Twice the range of random play. For cells it ends between two of them."""
        margin = np.ptp(positions, axis=0) / 2
        margin = np.floor(margin) + 1.5 if self.source.has_cells else np.where(margin > 0, margin, 0.5)
        return np.column_stack([positions.min(axis=0) - margin, positions.max(axis=0) + margin])

    def _observed_range(self, states: Array) -> Array:
        """The space's bounds where they are telling, and else twice the range of random play."""
        space = self.source.observation_space
        if isinstance(space, spaces.Discrete):
            if space.n > _MOST_DISCRETE:
                raise InputError(f"A network takes at most {_MOST_DISCRETE:,} Discrete observations; got {space}")
            return np.array([[space.start - 0.5, space.start + space.n - 0.5]])
        box = spaces.flatten_space(space)
        assert isinstance(box, spaces.Box)
        low, high, bounds = states.min(axis=0), states.max(axis=0), np.column_stack([box.low, box.high]).astype(float)
        span, widths = np.where(high > low, high - low, 1.0), np.diff(bounds)[:, 0]
        # The limits of a byte are often declared for a few small codes.
        is_telling = (widths > 0) & (widths <= np.where((bounds == (0, 255)).all(axis=1), 2, _LOOSE) * span)
        guess = np.column_stack([low - span / 2, high + span / 2])
        if self.source.horizon < LONGEST_SHORT_EPISODE:
            # The bumps of `StateFeatures` are closest in the middle, and random play may drift far from 0.
            guess = np.where(((low < 0) & (high > 0))[:, None], np.column_stack([-span, span]), guess)
        return np.asarray(np.where(is_telling[:, None], bounds, guess))

    @property
    def is_native(self) -> bool:
        """Whether its players may share the environment's own vector form. A function of the environment cannot."""
        spec, needs_copies = self.source.spec, self.before_step is not None or self.source.position is not None
        return not needs_copies and spec is not None and bool(spec.vector_entry_point)

    @property
    def n_observed(self) -> int:
        return self.source.dimension

    @property
    def default_particles(self) -> int:
        affordable = max(_FLOW_STEPS // self.scenarios.n_nodes, _FEWEST_PLAYERS)
        return _MOST_PLAYERS if self.is_native else min(affordable, _MOST_PLAYERS)

    @property
    def state_encoding(self) -> str:
        is_small = self.scenarios.n_nodes <= LONGEST_SHORT_EPISODE and self.source.dimension <= _MOST_AXES_WITH_BUMPS
        return "one-hot" if self.source.is_discrete else "open-bumps" if is_small else "open"

    def reusing_copies(self) -> AbstractContextManager[None]:
        return self.source.reusing_copies()

    def copies(self, count: int) -> "closing[Copies]":
        """For one sample of episodes, in a `with` block."""
        return closing(Copies(self.source, count, self.is_native))

    def preparation(self, crowds: Sequence[object] | Mapping[int, object]) -> Callable[[UserEnv, int], None] | None:
        """`before_step` as `Copies.step` takes it, for the crowd of each time."""
        rule = self.before_step
        return None if rule is None else lambda env, time: call_rule("before_step", rule, env, time, crowds[time])

    def summarise(self, node: int, states: Array, actions: Array) -> SampledCrowd:
        return SampledCrowd(states, actions, self.source)

    def reward(self, node: int, states: Array, actions: Array, crowd: SampledCrowd) -> Array:
        """What the crowd adds to the environment's own reward."""
        rewards, playing = np.zeros(len(states)), still_playing(states)
        if playing.any():
            rewards[playing] = self.own_crowd_reward(node, states[playing], actions[playing], crowd)
            if self.aversion:
                places = states[playing, self.source.crowd_axes]
                rewards[playing] -= self.aversion * crowd.density_at(places, self.axes, self.width)
        return rewards

    def own_crowd_reward(self, time: int, states: Array, actions: Array, crowd: object) -> Array | float:
        """The user's part of `reward`, for players who all still play."""
        if self.crowd_reward is None:
            return 0.0
        places = _as_given(states[:, self.source.crowd_axes], self.source.has_cells)
        return checked_crowd_reward(self.crowd_reward, time, places, read_only(actions), crowd)

    def statistics(self, node: int, states: Array, actions: Array) -> dict[str, float]:
        return {PLAYING: float(still_playing(states).mean())}

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("horizon", "aversion", "axes", "width", "discount")}

    def __deepcopy__(self, memo: dict[int, object]) -> "GymnasiumGame":
        return self
