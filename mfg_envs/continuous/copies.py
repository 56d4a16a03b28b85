"""Copies of a user's Gymnasium environment, one for each player."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv

from mfg_envs._support.pickling import PicklesFunctions
from mfg_envs.arrays import Array
from mfg_envs.continuous.density import as_axes
from mfg_envs.continuous.env_checks import check_independence, check_interface, check_range
from mfg_envs.continuous.positions import Position
from mfg_envs.errors import InputError

UserEnv: TypeAlias = gymnasium.Env[Any, Any]


def _unlimited(env: UserEnv) -> UserEnv:
    """`env` without what `gymnasium.make` adds: its time limit, and checks that cost time."""
    if isinstance(env, gymnasium.Wrapper):
        env.env = _unlimited(env.env)
        if type(env) in (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker):
            return env.env
    return env


class Source(PicklesFunctions):
    """What makes the copies, and how their observations and actions become rows of numbers."""

    _fresh_in_copies: ClassVar[Mapping[str, object]] = {"_spare": None, "_borrowers": set()}

    def __init__(self, env: str | Callable[[], UserEnv], horizon: int, position: Callable[[Any], Any] | None) -> None:
        if not isinstance(env, str) and (isinstance(env, gymnasium.Env | VectorEnv) or not callable(env)):
            raise InputError(
                f"Each player needs a copy of its own, so env must be an id or a function that makes one; got {env!r}"
            )
        self.horizon = horizon
        # Within `reusing_copies`: the copies that are not in use, and all who hold the others.
        self._spare: list[UserEnv] | None = None
        self._borrowers: set[Copies] = set()
        #: None for a function. A spec also serves a process in which its id is not registered.
        self.spec = _spec_of(env) if isinstance(env, str) else None
        self._make = partial(gymnasium.make, self.spec, disable_env_checker=True) if self.spec else env
        with closing(self.make()) as tried, closing(self.make()) as first, closing(self.make()) as second:
            if first.unwrapped is second.unwrapped:
                raise InputError("Each player needs a copy of its own, so env must make a new environment each time")
            check_interface(tried)
            self.observation_space, self.action_space = tried.observation_space, tried.action_space
            self.player_actions()
            check_independence(first, second, horizon)
            self.position = None if position is None else Position(position, tried, horizon)
        self.is_discrete = isinstance(self.observation_space, spaces.Discrete)
        self.dimension = 1 if self.is_discrete else spaces.flatdim(self.observation_space)
        self._is_plain = isinstance(self.observation_space, spaces.Discrete | spaces.Box)
        #: A player's state is its observation, and then any position.
        self.state_size = self.dimension + (self.position.dimension if self.position else 0)
        #: The axes of the state on which the crowd lives, and whether they hold cells.
        self.crowd_axes = slice(self.dimension if self.position else 0, self.state_size)
        self.has_cells = self.position.is_cell if self.position else self.is_discrete

    def checked_axes(self, axes: object) -> tuple[int, ...]:
        """A user's choice among the `crowd_axes`, counted from the first of them."""
        size, noun = self.state_size - self.crowd_axes.start, "A position" if self.position else "An observation"
        return as_axes(axes, size, self.has_cells, noun)

    def __deepcopy__(self, memo: dict[int, object]) -> "Source":
        return self

    def make(self) -> UserEnv:
        assert callable(self._make)
        if not isinstance(made := self._make(), gymnasium.Env):
            raise InputError(f"env must make a single Gymnasium environment; got {made!r}")
        return _unlimited(made)

    def take(self) -> UserEnv:
        """A copy that is not in use."""
        return self._spare.pop() if self._spare else self.make()

    def give_back(self, env: UserEnv) -> None:
        if self._spare is None:
            env.close()
        else:
            self._spare.append(env)

    def note_use(self, borrower: "Copies", is_in_use: bool) -> None:
        if is_in_use and self._spare is not None:
            self._borrowers.add(borrower)
        else:
            self._borrowers.discard(borrower)

    @contextmanager
    def reusing_copies(self) -> Iterator[None]:
        """Keep the copies that are given back, as making one may cost more than its episode. The end closes all."""
        if self._spare is not None:
            yield
            return
        spare: list[Any] = []
        self._spare = spare
        try:
            yield
        finally:
            self._spare = None
            for each in [*self._borrowers, *spare]:
                each.close()

    def make_native(self, count: int) -> VectorEnv[Any, Any, Any] | None:
        """The environment's own vector form, if it has one that restarts an episode on the step after its end."""
        spec = self.spec
        if spec is None or spec.vector_entry_point is None or spec.additional_wrappers or not self._is_plain:
            return None
        limit = None if spec.max_episode_steps is None else self.horizon + 1
        native = gymnasium.make_vec(replace(spec, max_episode_steps=limit), count)
        if native.metadata.get("autoreset_mode") == AutoresetMode.NEXT_STEP:
            return native
        native.close()
        return None

    def player_actions(self) -> "spaces.Box | spaces.Discrete[Any]":
        """The game's space of actions: counted from 0, or along one axis."""
        space = self.action_space
        if isinstance(space, spaces.Discrete):
            return spaces.Discrete(int(space.n))
        if not (isinstance(space, spaces.Box) and space.is_bounded() and np.issubdtype(space.dtype, np.floating)):
            raise InputError(f"The actions must be Discrete, or a bounded Box of floats; got {space}")
        return spaces.Box(space.low.ravel(), space.high.ravel(), dtype=space.low.dtype.type)

    def own_actions(self, actions: Array) -> Array:
        """A batch of the game's actions, as the environment takes them."""
        space = self.action_space
        if isinstance(space, spaces.Discrete):
            return np.asarray(actions + space.start)
        return actions.astype(space.dtype).reshape(-1, *space.shape or ())

    def rows(self, observations: Any, count: int) -> Array:
        """(count, dimension), from the observations of `count` copies."""
        space = self.observation_space
        check_range(space, observations)
        if not self._is_plain:
            observations = [spaces.flatten(space, each) for each in observations]
        try:
            rows = np.array(observations, dtype=np.float64).reshape(count, self.dimension)
        except (TypeError, ValueError) as error:
            raise InputError(f"The environment's observations do not fit {space}: {error}") from None
        _require_finite("an observation", rows)
        return rows


def _spec_of(id: str) -> EnvSpec:
    try:
        env = gymnasium.make(id, disable_env_checker=True)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make {id!r}: {error}") from None
    env.close()
    assert env.spec is not None
    return gymnasium.spec(env.spec.id)


def _require_finite(what: str, numbers: Array) -> None:
    if not np.isfinite(numbers.sum()):
        found = "NaN" if np.isnan(numbers).any() else "an infinity"
        raise InputError(f"The environment returned {found} in {what}. Its observations and rewards must be finite.")


class Copies:
    """`count` copies, whose last observations, with any positions after them, are the rows of `states`.

    A native vector form serves for as long as it can. It cannot restart just some copies when asked, so those go on as
    single environments. A copy that `step` let the user change serves one episode.
    """

    def __init__(self, source: Source, count: int, may_be_native: bool) -> None:
        self._source, self._may_be_native = source, may_be_native
        self._native: VectorEnv[Any, Any, Any] | None = None
        self._singles: dict[int, UserEnv] = {}
        self.states = np.zeros((count, source.state_size))
        self._changed: set[int] = set()
        self._is_single, self._n_single = np.ones(count, dtype=bool), count
        # The native copies whose episodes the last step ended, and those that it restarted.
        self._ended = self._restarted = np.zeros(count, dtype=bool)

    def start(self, rows: Array, rng: np.random.Generator) -> None:
        self._source.note_use(self, True)
        if self._may_be_native and self._native is None:
            self._native = self._source.make_native(len(rows))
            self._may_be_native = self._native is not None
        if self._native is not None and rows.all():
            self.states = self._source.rows(self._native.reset(seed=int(rng.integers(2**31)))[0], len(rows))
            self._is_single = self._ended = ~rows
        else:
            chosen = np.flatnonzero(rows).tolist()
            self._discard(self._changed.intersection(chosen))
            self._singles.update({row: self._source.take() for row in chosen if row not in self._singles})
            seeds = rng.integers(2**31, size=len(chosen)).tolist()
            seen = [self._singles[row].reset(seed=seed)[0] for row, seed in zip(chosen, seeds, strict=True)]
            self._record(chosen, seen, chosen)
            self._is_single = self._is_single | rows
        self._n_single = int(np.count_nonzero(self._is_single))

    def start_after_step(self, rows: Array, rng: np.random.Generator) -> None:
        """Start the copies that the last step left out, unless it has restarted them."""
        if (waiting := rows & (self._is_single | ~self._restarted)).any():
            self.start(waiting, rng)

    def step(
        self, times: Array, actions: Array, running: Array | None, prepare: Callable[[UserEnv, int], None] | None
    ) -> tuple[Array, Array]:
        """The rewards of the running copies, and whose episodes end. `prepare` first gets each, with its time."""
        if self._native is None and not self._singles:
            raise gymnasium.error.ResetNeeded("The environment was closed, as at the end of a run: call reset()")
        count, own = len(actions), self._source.own_actions(actions)
        if self._native is not None and self._n_single < count:
            seen, paid, terminated, truncated, _ = self._native.step(own)
            rewards, terminated, truncated = np.array(paid, float), np.array(terminated), np.array(truncated)
            self._restarted, self._ended = self._ended, terminated | truncated
            states = self._source.rows(seen, count)
            self.states = np.where(self._is_single[:, None], self.states, states) if self._n_single else states
        else:
            rewards, terminated, truncated = np.zeros(count), np.zeros(count, bool), np.zeros(count, bool)
        if self._n_single and len(rows := np.flatnonzero(self._is_single & (True if running is None else running))):
            answers = []
            for row, time, action in zip(rows.tolist(), times[rows].tolist(), _listed(own[rows]), strict=True):
                if prepare is not None:
                    self._changed.add(row)
                    prepare(self._singles[row], time)
                answers.append(self._singles[row].step(action))
            seen, paid, terminated[rows], truncated[rows], _ = zip(*answers, strict=True)
            self._record(rows, seen, rows[~terminated[rows]].tolist())
            rewards[rows] = np.ravel(paid)
        _require_finite("a reward", rewards)
        ends = terminated | (times == self._source.horizon)
        if running is not None:
            rewards, ends, truncated = rewards * running, ends & running, truncated & running
        if (is_cut := truncated & ~ends).any():
            time = int(times[is_cut][0])
            raise InputError(
                f"The environment cuts its episodes short after {time + 1} steps by itself, and that limit cannot be "
                f"lifted. Give a horizon of at most {time}, or end such episodes as terminated."
            )
        return rewards, ends

    def _record(self, rows: Array | list[int], observations: Any, playing: list[int]) -> None:
        """Only those who still play are asked for their position."""
        source = self._source
        self.states[rows, : source.dimension] = source.rows(observations, len(rows))
        if source.position is not None:
            self.states[playing, source.dimension :] = source.position.rows([self._singles[row] for row in playing])

    def _discard(self, rows: set[int]) -> None:
        for row in rows:
            self._singles.pop(row).close()
        self._changed = self._changed - rows

    def close(self) -> None:
        """Give up all copies. A later `start` takes others."""
        self._source.note_use(self, False)
        self._discard(self._changed)
        while self._singles:
            self._source.give_back(self._singles.popitem()[1])
        if self._native is not None:
            self._native.close()
            self._native = None


def _listed(actions: Array) -> list[object]:
    """Python's own integers, or rows."""
    return list(actions) if actions.dtype.kind == "f" else actions.tolist()
