"""Any Gymnasium environment as a game: a finite one if it shows its table, and else one of sampled episodes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces, wrappers
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_number, as_positive, as_probability
from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.copies import Source, UserEnv
from mfg_envs.continuous.density import as_axes
from mfg_envs.continuous.gymnasium_game import PLAYING, BeforeStep, CrowdReward, GymnasiumGame, checked_crowd_reward
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.games.custom import CustomGame

#: Before an id of Gymnasium, it gives the id of a game.
PREFIX = "gym:"
_TRIAL_STEPS = 3000


def from_gymnasium(
    env: str | Callable[[], UserEnv],
    horizon: int,
    *,
    aversion: float = 0.0,
    axes: Sequence[int] | int | None = None,
    width: float = 0.1,
    crowd_reward: CrowdReward | None = None,
    before_step: BeforeStep | None = None,
    discount: float = 1.0,
) -> Any:
    """Make a game in which every player has a copy of a Gymnasium environment.

    A player acts at the times 0 to `horizon`, and earns

        the environment's reward − aversion · ρ(observation) + crowd_reward

    where ρ is the crowd's density. One whose episode terminates leaves: it earns 0 from then on, and is no part of the
    crowd, whose mass falls below 1. The environment's `TimeLimit` is lifted.

    Only `reset` and `step` are called on an environment, and `close` to release it. Its state is never set.

    Args:
        env: An id, or a function that makes an environment. Its observations are `Discrete`, or any that Gymnasium can
            flatten. Its actions are `Discrete` or a bounded `Box`; the game counts them from 0, or flattens them.
        horizon: The last time at which players act.
        aversion: The cost of a unit of density.
        axes: The axes of the flattened observation on which ρ is taken. None takes all, if there are at most 3.
        width: The standard deviation of ρ's Gaussian kernel. For `Discrete` observations ρ is the share in each.
        crowd_reward: A function of `(time, observations, actions, crowd)` that returns shape (count,) for a batch of
            players. `crowd` has `share`, `observations` and `actions` of those who still play, and
            `density_at(observations, axes=None, width=0.1)`.
        before_step: A function of `(env, time, crowd)`, which may change a player's environment before each step.
        discount: The discount factor γ.

    Returns:
        A finite `Game`, if the environment has the tables `P` and `initial_state_distrib` and keeps to them. Its last
        state holds those who have left. `before_step`, or a `crowd_reward` that reads the crowd's `observations` or
        `actions`, rules that out. Otherwise a `ContinuousGame` whose states are the observations, and NaN for those who
        have left.

    Raises:
        InputError: If a space has another form, an axis does not exist, the observation is too wide for ρ, or the
            environment returns NaN or truncates its episodes before the horizon by itself.
    """
    horizon, aversion = as_integer("horizon", horizon, 0), as_number("aversion", aversion)
    width, discount = as_positive("width", width), as_probability("discount", discount)
    for name, rule in (("crowd_reward", crowd_reward), ("before_step", before_step)):
        if rule is not None and not callable(rule):
            raise InputError(f"{name} must be a function; got {rule!r}")
    source = Source(env, horizon)
    chosen = as_axes(axes, source.dimension) if aversion or axes is not None else ()
    game = None if before_step else _finite_game(source, aversion, crowd_reward, discount)
    made = game or GymnasiumGame(source, aversion, chosen, width, crowd_reward, before_step, discount)
    if source.spec is not None:
        arguments = {"horizon": horizon, "aversion": aversion, "axes": list(chosen) or None, "width": width}
        rules = {"crowd_reward": crowd_reward, "before_step": before_step}
        made.origin = PREFIX + source.spec.id, {**arguments, **rules, "discount": discount}
    return made


class _NeedsSampleError(InputError):
    """A rule has asked an exact crowd for its members."""


class _ExactCrowd:
    """What `crowd_reward` gets in a finite game."""

    def __init__(self, density: Array) -> None:
        self._density, self.share = density[:-1], float(density[:-1].sum())

    def density_at(self, observations: ArrayLike, axes: object = None, width: float = 0.1) -> Array:
        return np.asarray(self._density[np.ravel(observations).astype(np.int64)])

    @property
    def observations(self) -> NoReturn:
        raise _NeedsSampleError(
            "This game is finite, and its crowd has no list of players. Read crowd.share and crowd.density_at, or hide "
            "the environment's table in a gymnasium.Wrapper."
        )

    actions = observations


def _table_of(source: Source) -> tuple[Any, Array] | None:
    """`P` and the start, unless a wrapper or some seeded steps show that the environment may not keep to them."""
    states, actions = source.observation_space, source.action_space
    if not (isinstance(states, spaces.Discrete) and isinstance(actions, spaces.Discrete)):
        return None
    if states.start or actions.start:
        return None
    with closing(source.make()) as env:
        inner: Any = env.env if type(env) is wrappers.RecordEpisodeStatistics else env
        if inner is not env.unwrapped or not (hasattr(inner, "P") and hasattr(inner, "initial_state_distrib")):
            return None
        if getattr(inner, "fickle_passenger", False):  # Taxi's table leaves that out, and random play seldom meets it.
            return None
        table, start = inner.P, as_floats("initial_state_distrib", inner.initial_state_distrib)
        rng, time, state = np.random.default_rng(0), 0, 0
        for action in rng.integers(actions.n, size=_TRIAL_STEPS).tolist():
            if not time and not start[state := env.reset(seed=int(rng.integers(2**31)))[0]]:
                return None
            following, reward, terminated, truncated, _ = env.step(action)
            possible = [tuple(outcome) for chance, *outcome in table[state][action] if chance]
            if (following, reward, terminated) not in possible or (truncated and time < source.horizon):
                return None
            state, time = following, 0 if terminated or time == source.horizon else time + 1
    return table, start


def _finite_game(source: Source, aversion: float, crowd_reward: CrowdReward | None, discount: float) -> Game | None:
    from scipy.sparse import dok_array

    if (found := _table_of(source)) is None:
        return None
    (table, start), n_actions = found, spaces.flatdim(source.action_space)
    left = len(start)
    own, moves = np.zeros((left + 1, n_actions)), [dok_array((left + 1, left + 1)) for _ in range(n_actions)]
    for action, move in enumerate(moves):
        move[left, left] = 1
        for state in range(left):
            for chance, following, paid, terminated in table[state][action]:
                own[state, action] += chance * paid
                move[state, left if terminated else following] += chance
    states, actions = map(read_only, np.divmod(np.arange(left * n_actions), n_actions))

    def reward(time: int, density: Array) -> Array:
        rewards = own.copy()
        rewards[:left] -= aversion * density[:left, None]
        if crowd_reward is not None:
            added = checked_crowd_reward(crowd_reward, time, states, actions, _ExactCrowd(density))
            rewards[:left] += added.reshape(left, -1)
        return rewards

    try:
        for time in range(source.horizon + 1):
            reward(time, np.full(left + 1, 1 / (left + 1)))
    except _NeedsSampleError:
        return None
    return CustomGame(
        np.append(start, 0),
        source.horizon,
        reward,
        [move.tocsr() for move in moves],
        discount,
        state_names=[*map(str, range(left)), "left"],
        statistics=lambda time, density: {PLAYING: density[:left].sum()},
    )
