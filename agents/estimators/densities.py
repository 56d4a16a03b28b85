"""The flow of a policy in a frozen environment: exact, from simulated players, or as particles."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfg_agents.estimators.long_run import LONGEST_WALK, Walk, long_run_visits, stepped_walk
from mfg_agents.estimators.rollouts import rollouts
from mfg_agents.protocols import Task
from mfg_envs._support.checks import as_flag, as_integer
from mfg_envs._support.kernels import (
    LONG_LOOP,
    Stream,
    inlined,
    kernel_using,
    run_interruptibly,
    share_out,
    stream_of,
    uniform,
)
from mfg_envs.arrays import Array, Flow, Policy, as_policy, read_only
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.particles import Particles, as_strategy, flow_against, particle_count
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.continuous import ParticleEpisodes
from mfg_envs.envs.env import GameEnv
from mfg_envs.envs.layers import AnyEnv, bare_env, layers_of, model_of, spec_of
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import INITIAL, Sampler, draw_move, draw_start, episode_length
from mfg_envs.finite.tables import as_played, is_stationary, legal_actions, state_flow
from mfg_envs.game import Game

_MAX_PLAYER_STEPS = 5 * 10**10
# Each group has its own random stream, so the number of threads changes no result.
_GROUP_PLAYERS, _MAX_GROUPS = 20_000, 8
_ONLY_CONTINUOUS = "ParticleDensity is for continuous games: use the density exact or monte-carlo"


class _Stateless:
    def state_dict(self) -> dict[str, object]:
        """Return an empty dict, since the estimator carries nothing from call to call."""
        return {}


class ExactDensity(_Stateless):
    """The flow of a policy, computed from the game's model by the forward equation.

    Players start from the initial distribution, and those who play π move from one node n to the next, n', by

        μ(n', y) = Σₓ Σₐ μ(n, x) π(a | n, x) P(y | n, x, a)

    The transitions P are those at the environment's frozen crowd. Where paths of the common noise merge, a node holds
    their mixture. With no horizon the flow is the discounted occupancy, or in a stationary game the long-run
    distribution.
    """

    def estimate(self, env: AnyEnv, policy: ArrayLike, seed: int = 0) -> Flow:
        """Compute where players go under a policy, while the crowd stays frozen.

        Args:
            env: an environment in which the crowd is frozen at a flow. It must come from a finite game.
            policy: the probabilities of the actions, in shape (nodes, states, actions). A masked action counts as the
                first legal one.
            seed: ignored, since nothing is drawn.

        Returns:
            The flow in shape (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions.

        Raises:
            ValueError: if the environment has no model, or `policy` is not a policy of its game.
        """
        mdp = model_of(env, "ExactDensity")
        return mdp.flow_of(_as_played(policy, mdp.game.shape, legal_actions(mdp.game)))


class MonteCarloDensity(_Stateless):
    """The flow of a policy, estimated as the share of simulated players in each state.

    With no horizon, a visit at step t has the weight γᵗ. In a stationary game the players walk on from the initial
    distribution until their distribution stops changing, and only their latest visits count, all alike. Where the game
    reads the crowd's actions, each state's share is split among the actions by the policy.

    Args:
        episodes: the number of players. By default there are 100 for each state and at least 10,000, or a fifth of that
            on a simulator or in a stationary game.
        compiled: whether to run a compiled loop on this package's unwrapped environments, which takes that many players
            through every node, however unlikely. Otherwise it plays whole episodes with `reset` and `step`, and a node
            that none reaches keeps the crowd that the environment has there.
    """

    def __init__(self, episodes: int | None = None, compiled: bool = True) -> None:
        self.episodes = None if episodes is None else as_integer("episodes", episodes, 1)
        self.compiled = as_flag("compiled", compiled)

    def _episodes(self, shape: tuple[int, ...], game: Game | None, stationary: bool) -> int:
        default = max(100 * shape[1], 10_000)
        if game is None or stationary:
            default //= 5
        episodes = self.episodes or default
        steps = episodes * (LONGEST_WALK if stationary else max(shape[0], 0 if game is None else episode_length(game)))
        if steps > _MAX_PLAYER_STEPS:
            remedies = "fewer episodes" if stationary else "fewer episodes, a smaller discount"
            raise InputError(
                f"episodes={episodes:,} may take {steps:,} steps a round, and the limit is {_MAX_PLAYER_STEPS:,}. "
                f"Use {remedies}, or the exact density."
            )
        return episodes

    def configure(self, task: Task) -> dict[str, int]:
        """Return the number of `episodes` that it takes on a solver's game.

        Args:
            task: the game, and how the solver plays it.
        """
        game = task.game
        model = game if isinstance(game, Game) else None
        return {"episodes": self._episodes(game.shape, model, is_stationary(game))}

    def estimate(self, env: AnyEnv, policy: ArrayLike, seed: int = 0) -> Flow:
        """Sample where players go under a policy, while the crowd stays frozen.

        Args:
            env: an environment in which the crowd is frozen at a flow, with observations `[node, state]`.
            policy: the probabilities of the actions, in shape (nodes, states, actions). A masked action counts as the
                first legal one.
            seed: the seed of the players' actions and moves.

        Returns:
            The flow in shape (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions.

        Raises:
            ValueError: if `policy` is not a policy of the game, the players could take more than 5·10¹⁰ steps,
                or a stationary game mixes too slowly for them to reach its long run.
        """
        spec = spec_of(env)
        table, start = _as_played(policy, spec.shape, spec.legal), spec.long_run_start
        episodes = self._episodes(spec.shape, spec.game, start is not None)
        inner = bare_env(env) if self.compiled else None
        if start is None:
            visits = _compiled_visits(inner, table, episodes, seed) if inner else _visits(env, table, episodes, seed)
        elif inner is None:
            visits = long_run_visits(stepped_walk(env, table, start, episodes, seed), episodes)[None]
        else:
            visits = long_run_visits(_compiled_walk(inner, table, start, episodes, seed), episodes)[None]
        visits /= visits.sum(axis=1, keepdims=True)
        return visits[:, :, None] * table if spec.crowd_actions else visits


def _as_played(policy: ArrayLike, shape: tuple[int, ...], legal: Array | None) -> Policy:
    table = as_policy(policy, shape)
    return table if legal is None else read_only(as_played(table, legal))


def _visits(env: AnyEnv, policy: Policy, episodes: int, seed: int) -> Flow:
    spec = spec_of(env)
    shape, discount = spec.shape, spec.discount
    visits = np.zeros(shape[:2])
    for steps in rollouts(env, policy, episodes, seed):
        np.add.at(visits, (steps.node, steps.state), discount**steps.time if shape[0] == 1 else 1.0)
    *_, inner = layers_of(env)
    missed = ~visits.any(axis=1)
    visits[missed] = state_flow(inner.flow)[missed] if isinstance(inner, GameEnv) else 1.0
    return visits


class ParticleDensity(_Stateless):
    """The flow of a policy in a continuous game, as a sample of players at each node.

    The same number of players passes through every node, however unlikely it is.

    Args:
        particles: the number of players at each node. By default it is 4,000, or as few as 1,000 where there are many
            nodes. A game from `from_gymnasium` has 1,000, or as few as 128 if its copies are stepped one by one.
    """

    def __init__(self, particles: int | None = None) -> None:
        self.particles = None if particles is None else as_integer("particles", particles, 2)

    def configure(self, task: Task) -> dict[str, int]:
        """Return the number of `particles` that it takes on a solver's game.

        Args:
            task: the game, and how the solver plays it.
        """
        game = task.game
        if not isinstance(game, SampledGame):
            raise InputError(_ONLY_CONTINUOUS)
        return {"particles": particle_count(game, self.particles)}

    def estimate(self, env: object, policy: object, seed: int = 0) -> Particles:
        """Sample where players go under a policy, while the crowd stays frozen.

        Args:
            env: an unwrapped environment of a continuous game, in which the crowd is frozen at a flow.
            policy: a function from a batch of rows `[node, *state]` to actions.
            seed: the seed of the players' starts, actions and moves.

        Returns:
            The players' states in shape (nodes, particles, state dimension), and the actions that they took there.

        Raises:
            ValueError: if `env` is not of a continuous game.
        """
        if not (isinstance(env, GameEnv) and isinstance(env.episodes, ParticleEpisodes)):
            raise InputError(_ONLY_CONTINUOUS)
        count = particle_count(env.game, self.particles)
        flow = flow_against(env.crowd, as_strategy(policy), count, seed)
        env.steps_taken += int(still_playing(flow.states).sum())
        return flow


# The compiled loops of `MonteCarloDensity` keep counts of players, so their number costs no memory.


class _Arrivals(NamedTuple):
    """The edges in the order of their children."""

    edge: Array
    parent: Array
    child: Array
    share: Array


class _Draws(NamedTuple):
    """A group's random numbers, and the flag that tells its loops to give up."""

    stream: Stream
    stop: Array


@inlined
def _move(
    sampler: Sampler, edge: int, state: int, probabilities: Array, players: int, draws: _Draws, counts: Array
) -> None:
    """Take `players` from `state` along `edge`, each with an action drawn from `probabilities`."""
    last = len(probabilities) - 1
    while last > 0 and probabilities[last] == 0.0:
        last -= 1
    is_certain = probabilities[last] == 1.0
    for _ in range(players):
        if draws.stop[0]:
            break
        action = last
        if not is_certain:
            u, action = uniform(draws.stream), 0
            while action < last and u >= probabilities[action]:
                u -= probabilities[action]
                action += 1
        counts[draw_move(sampler, edge, state, action, uniform(draws.stream))] += 1


@kernel_using(draw_start)
def _start(sampler: Sampler, players: int, draws: _Draws, counts: Array) -> None:
    for _ in range(players):
        if draws.stop[0]:
            break
        counts[draw_start(sampler, INITIAL, uniform(draws.stream))] += 1


@kernel_using(draw_move)
def _through_graph(sampler: Sampler, arrivals: _Arrivals, policy: Policy, draws: _Draws, counts: Array) -> None:
    owed = 0.0
    for i in range(len(arrivals.edge)):
        parent, child = arrivals.parent[i], arrivals.child[i]
        if i == 0 or child != arrivals.child[i - 1]:
            owed = uniform(draws.stream)
        for state in range(counts.shape[1]):
            # Systematic resampling: an edge passes on its share of the players, and a lone edge all of them.
            owed += arrivals.share[i] * counts[parent, state]
            players = int(owed)
            if players:
                owed -= players
                _move(sampler, arrivals.edge[i], state, policy[parent, state], players, draws, counts[child])


@kernel_using(draw_move)
def _round_the_loop(
    sampler: Sampler, policy: Policy, discount: float, steps: int, draws: _Draws, crowds: Array, visits: Array
) -> None:
    weight = 1.0
    for time in range(steps):
        if draws.stop[0]:
            break
        now, then = crowds[time % 2], crowds[1 - time % 2]
        then[:] = 0.0
        for state in range(len(now)):
            visits[state] += weight * now[state]
            _move(sampler, 0, state, policy[0, state], int(now[state]), draws, then)
        weight *= discount


def _compiled_visits(env: GameEnv, policy: Policy, episodes: int, seed: int) -> Flow:
    """(nodes, states): how many of `episodes` players visit each state."""
    game, sampler, graph = env.game, env.crowd.sampler, env.game.scenarios
    order = np.argsort(graph.child, kind="stable")
    arrivals = _Arrivals(order, graph.parent[order], graph.child[order], graph.edge_share[order])
    groups = min(max(episodes // max(_GROUP_PLAYERS, 20 * game.n_states), 1), _MAX_GROUPS)
    streams = np.random.SeedSequence(seed).spawn(groups)
    moves = episode_length(game) if game.horizon is None else graph.n_nodes - 1
    stop = np.zeros(1, dtype=bool)

    def visits_of(group: int) -> Flow:
        rng, visits = np.random.default_rng(streams[group]), np.zeros(game.shape[:2])
        players, draws = (episodes + group) // groups, _Draws(stream_of(rng), stop)
        if game.horizon is None:
            crowds = np.zeros((2, game.n_states))
            _start(sampler, players, draws, crowds[0])
            _round_the_loop(sampler, policy, game.discount, moves, draws, crowds, visits[0])
        else:
            _start(sampler, players, draws, visits[0])
            _through_graph(sampler, arrivals, policy, draws, visits)
        return visits

    def visits_of_groups(first: int, last: int) -> list[Flow]:
        return [visits_of(group) for group in range(first, last)]

    if episodes * (moves + 1) < 4 * LONG_LOOP:
        parts = share_out(visits_of_groups, groups, episodes * moves)
    else:
        jobs = share_out(lambda first, last: partial(visits_of_groups, first, last), groups, episodes * moves)
        parts = run_interruptibly(jobs, stop)
    env.steps_taken += episodes * moves
    return np.asarray(sum(visits for part in parts for visits in part))


def _compiled_walk(env: GameEnv, policy: Policy, start: Array, players: int, seed: int) -> Walk:
    """A walk of `players` from `start` in a game with no horizon. It takes an even number of steps at a time."""
    rng, crowds = np.random.default_rng(seed), np.zeros((2, len(start)))
    crowds[0] = rng.multinomial(players, start / start.sum())

    def walk(steps: int) -> Array:
        visits, stop = np.zeros(len(start)), np.zeros(1, dtype=bool)
        draws = _Draws(stream_of(rng), stop)
        job = partial(_round_the_loop, env.crowd.sampler, policy, 1.0, steps, draws, crowds, visits)
        if players * steps < 4 * LONG_LOOP:
            job()
        else:
            run_interruptibly([job], stop)
        env.steps_taken += players * steps
        return visits

    return walk
