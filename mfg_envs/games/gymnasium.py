"""Any Gymnasium environment as a game: a finite one if it shows its table, and else one of sampled episodes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple, NoReturn

import numpy as np
from gymnasium import spaces, wrappers
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive, as_probability, check_size
from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.copies import Source, UserEnv
from mfg_envs.continuous.gymnasium_game import PLAYING, BeforeStep, CrowdReward, GymnasiumGame, checked_crowd_reward
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.games.custom import CustomGame
from mfg_envs.scenarios import ScenarioGraph

#: Before an id of Gymnasium, it gives the id of a game.
PREFIX = "gym:"
# A constructor that draws one of two tables is missed once in half a million times.
_COPIES_COMPARED = 20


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
    trust_table: bool = False,
    position: Callable[[Any], ArrayLike] | None = None,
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
            Every episode then gets a new copy.
        discount: The discount factor γ.
        trust_table: Whether you vouch that your own `reset` and `step` do exactly what the environment's tables
            `initial_state_distrib` and `P` say.
        position: A function of a player's environment, on which the crowd lives. It takes the observation's place in
            ρ, `axes`, `density_at` and the second argument of `crowd_reward`, and the crowd has `positions`. Integers,
            or tuples of them, are cells, and ρ is the share in each. Floats use the kernel. No policy sees it.

    Returns:
        A finite `Game`, if the tables are known to be the dynamics: they are the same in every copy, and either you
        vouch for them or `reset` and `step` are those of Gymnasium's FrozenLake, CliffWalking or Taxi. Its last state
        holds those who have left. `before_step`, `position`, or a `crowd_reward` that reads the crowd's members, rules
        that out. Otherwise a sampled game whose states are the observations followed by any position, and NaN for
        those who have left.

    Raises:
        InputError: If a space has another form, an axis does not exist, or the observation is too wide for ρ. Also if
            the environment fails Gymnasium's passive checker, keeps something from one episode to the next, returns NaN
            or a `Discrete` observation outside its space, or truncates its episodes before the horizon by itself.
    """
    horizon, aversion = as_integer("horizon", horizon, 0), as_number("aversion", aversion)
    width, discount = as_positive("width", width), as_probability("discount", discount)
    rules = {"crowd_reward": crowd_reward, "before_step": before_step, "position": position}
    for name, rule in rules.items():
        if rule is not None and not callable(rule):
            raise InputError(f"{name} must be a function; got {rule!r}")
    ScenarioGraph.chain(horizon)  # It refuses a horizon past the limit, before anything is played.
    source, trust_table = Source(env, horizon, position), as_flag("trust_table", trust_table)
    chosen = source.checked_axes(axes) if aversion or axes is not None else ()
    table = None if before_step or position else _table_of(source, trust_table)
    game = table and _finite_game(table, horizon, aversion, crowd_reward, discount)
    made = game or GymnasiumGame(source, aversion, chosen, width, crowd_reward, before_step, discount)
    arguments = {"horizon": horizon, "aversion": aversion, "axes": list(chosen) or None, "width": width}
    named = {**arguments, **rules, "discount": discount, "trust_table": trust_table}
    origin = None if source.spec is None else (PREFIX + source.spec.id, named)
    made.note_origin(origin, from_gymnasium, env=env, **named)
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

    actions = positions = observations


class _Table(NamedTuple):
    """An environment's dynamics, with one more state for those who have left."""

    start: Array
    rewards: Array
    #: For each action, a sparse matrix (states, next states).
    moves: list[Any]


def _plays_its_table(env: Any) -> bool:
    """Whether its `reset` and `step` are known to draw from the tables. No number of trial steps could show that."""
    from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

    env = env.env if type(env) is wrappers.RecordEpisodeStatistics else env
    methods = [getattr(method, "__func__", None) for method in (env.reset, env.step)]
    is_known = any(methods == [known.reset, known.step] for known in (CliffWalkingEnv, FrozenLakeEnv, TaxiEnv))
    return is_known and not getattr(env, "fickle_passenger", False)  # Taxi's table leaves that out.


def _table_of(source: Source, is_trusted: bool) -> _Table | None:
    """The table that is the dynamics of every copy, if there is one."""
    with closing(source.make()) as env:
        if not (is_trusted or _plays_its_table(env)):
            return None
        try:
            outcomes, start = _own_tables(env)
            table = _read_table(source, outcomes, start)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            if not is_trusted:
                return None
            raise InputError(
                "trust_table needs Discrete spaces from 0, an initial_state_distrib, and in P[state][action] a list of "
                f"(probability, next state, reward, terminated); got {error!r}"
            ) from error
    for _ in range(_COPIES_COMPARED - 1):
        with closing(source.make()) as env:
            other_outcomes, other_start = _own_tables(env)
            if not (other_outcomes == outcomes and np.array_equal(other_start, start)):
                return None
    return table


def _own_tables(env: UserEnv) -> tuple[Any, Array]:
    outcomes = env.get_wrapper_attr("P")
    start = as_floats("initial_state_distrib", env.get_wrapper_attr("initial_state_distrib"))
    return outcomes if isinstance(outcomes, Mapping) else dict(enumerate(outcomes)), start


def _read_table(source: Source, outcomes: Mapping[int, Any], start: Array) -> _Table:
    from scipy.sparse import dok_array

    left, n_actions = len(start), spaces.flatdim(source.action_space)
    if (source.observation_space, source.action_space) != (spaces.Discrete(left), spaces.Discrete(n_actions)):
        raise ValueError(f"the spaces {source.observation_space} and {source.action_space}")
    rewards, moves = np.zeros((left + 1, n_actions)), [dok_array((left + 1, left + 1)) for _ in range(n_actions)]
    reached = set(np.flatnonzero(start).tolist())
    for state in range(left + 1):
        for action, move in enumerate(moves):
            # A state that only ends episodes needs no row.
            row = outcomes[state][action] if state < left and outcomes.get(state) else [(1, left, 0, True)]
            for chance, following, paid, terminated in row:
                rewards[state, action] += chance * paid
                move[state, left if terminated else following] += chance
                if chance and not terminated:
                    reached.add(following)
    if missing := [state for state in reached if not outcomes.get(state)]:
        raise ValueError(f"no row for the state {missing[0]}")
    return _Table(np.append(start, 0), rewards, [move.tocsr() for move in moves])


class TableGame(CustomGame):
    """What `from_gymnasium` returns where it has a table."""

    exit_states = (-1,)


def _finite_game(
    table: _Table, horizon: int, aversion: float, crowd_reward: CrowdReward | None, discount: float
) -> Game | None:
    left, n_actions = len(table.start) - 1, len(table.moves)
    check_size(horizon + 1, left + 1, n_actions)
    states, actions = map(read_only, np.divmod(np.arange(left * n_actions), n_actions))

    def reward(time: int, density: Array) -> Array:
        rewards = table.rewards.copy()
        rewards[:left] -= aversion * density[:left, None]
        if crowd_reward is not None:
            added = checked_crowd_reward(crowd_reward, time, states, actions, _ExactCrowd(density))
            rewards[:left] += added.reshape(left, -1)
        return rewards

    try:
        for time in range(horizon + 1):
            reward(time, np.full(left + 1, 1 / (left + 1)))
    except _NeedsSampleError:
        return None
    return TableGame(
        table.start,
        horizon,
        reward,
        table.moves,
        discount,
        state_names=[*map(str, range(left)), "left"],
        statistics=lambda time, density: {PLAYING: density[:left].sum()},
    )
