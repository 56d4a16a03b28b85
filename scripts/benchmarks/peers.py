"""The peers' games as ours, and the peers' own solvers on them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import mfg_envs
from mfg_agents import FictitiousPlay
from mfg_envs import Game, ScenarioGraph, Transition, log_density
from mfg_envs.arrays import Array, Flow
from mfg_envs.games import CustomGame
from mfg_envs.transition import as_transition
from mfg_scripts.benchmarks.timing import Work

if TYPE_CHECKING:
    import pyspiel
    from quantecon.markov import DiscreteDP

_SIZE, _HORIZON, _CENTRE = 100, 15, 50
_STATES, _MOVES = np.arange(_SIZE), np.array([-1, 0, 1])
_UNIFORM = np.full(_SIZE, 1 / _SIZE)
_MFGLIB_ROUNDS, _OPEN_SPIEL_EPISODES = 20, 300
ECONOMY_ROUNDS, _CROWDS = 200, 20


class Peer(NamedTuple):
    """`work` does `units` rounds or steps on a game whose uniform policy has this `exploitability`."""

    exploitability: float
    work: Work
    units: int


class MFGLibBeachBar(Game):
    """MFGLib's beach bar, with the rewards of all times in one call, as the built-in games have them."""

    def __init__(self) -> None:
        super().__init__(_UNIFORM, len(_MOVES), ScenarioGraph.chain(_HORIZON))
        self.private = -np.abs(_STATES - _CENTRE)[:, None] - np.abs(_MOVES) / _SIZE
        # A move and a push add up before the ends of the line stop them.
        ends = np.clip(np.arange(-1, _SIZE + 1)[:, None] + _MOVES, 0, _SIZE - 1)
        self.step = Transition(_STATES[:, None] + _MOVES + 1, ends, [0.25, 0.5, 0.25])

    def reward(self, nodes: Array, flow: Flow) -> Array:
        # NumPy broadcasts slowly along a last axis of three, and quickly over whole rows.
        crowding = np.repeat(log_density(flow), len(_MOVES), axis=1)
        return np.reshape(self.private.ravel() - crowding, (len(nodes), _SIZE, len(_MOVES)))

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        return self.step


def mfglib_beach_bar() -> Game:
    """The same as a `CustomGame`, which calls its reward function once for each time."""
    game = MFGLibBeachBar()
    return CustomGame(_UNIFORM, _HORIZON, lambda time, density: game.private - log_density(density)[:, None], game.step)


def open_spiel_crowd() -> Game:
    times = np.arange(_HORIZON + 1)[:, None]
    # This is how its scorer charges for moves.
    charged = (times >= 1) & ((3 - 2 * times) % _SIZE != _STATES)
    private = 1 - np.abs(_STATES - _CENTRE) / _CENTRE - charged / _SIZE
    ring = (_STATES[:, None] + _MOVES) % _SIZE
    step = Transition(ring, ring, np.full(3, 1 / 3))
    return CustomGame(_UNIFORM, _HORIZON, lambda time, density: private[time] - log_density(density), step)


@contextmanager
def in_float64() -> Iterator[None]:
    """MFGLib makes its tensors in torch's default dtype, so its solvers and its scorer must run in here too."""
    import torch

    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def mfglib_rounds() -> Peer:
    from mfglib import alg
    from mfglib.env import Environment

    with in_float64():
        game = Environment.beach_bar(n=_SIZE, bar_loc=_CENTRE, T=_HORIZON)

    def solve(rounds: int) -> list[float]:
        with in_float64():
            return list(alg.FictitiousPlay().solve(game, max_iter=rounds, atol=None, rtol=None)[1])

    # It also scores round 0, which counts as a whole round in its favour.
    return Peer(solve(0)[0], lambda: solve(_MFGLIB_ROUNDS), _MFGLIB_ROUNDS + 1)


def _open_spiel_game() -> tuple["pyspiel.Game", object, float]:
    import pyspiel
    from open_spiel.python import policy
    from open_spiel.python.mfg.algorithms import nash_conv

    game = pyspiel.load_game("mfg_crowd_modelling", {"size": _SIZE, "horizon": _HORIZON + 1})
    score = nash_conv.NashConv(game, policy.UniformRandomPolicy(game))
    return game, score.distribution, score.nash_conv()


def open_spiel_rounds() -> Peer:
    from open_spiel.python.mfg.algorithms import fictitious_play, nash_conv

    game, _, exploitability = _open_spiel_game()
    solver = fictitious_play.FictitiousPlay(game)

    def one_round() -> None:
        solver.iteration()
        nash_conv.NashConv(game, solver.get_policy()).nash_conv()

    return Peer(exploitability, one_round, 1)


def open_spiel_q_learning() -> Peer:
    from open_spiel.python import rl_environment
    from open_spiel.python.algorithms.tabular_qlearner import QLearner

    game, distribution, exploitability = _open_spiel_game()
    env = rl_environment.Environment(game, mfg_distribution=distribution, mfg_population=0)
    learner = QLearner(0, len(_MOVES))

    def episodes() -> int:
        steps = 0
        for _ in range(_OPEN_SPIEL_EPISODES):
            moment = env.reset()
            while not moment.last():
                moment = env.step([learner.step(moment).action])
                steps += 1
            learner.step(moment)
        return steps

    return Peer(exploitability, episodes, episodes())


def _discrete_dp(game: Game, flow: Array) -> "DiscreteDP":
    """The game at `flow` in QuantEcon's form for large problems: legal pairs only, with sparse transitions."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    pairs = np.nonzero(np.asarray(game.action_mask()))
    moves = csr_matrix(as_transition(game.transition(0, None, flow[0])).to_dense()[pairs])
    return DiscreteDP(np.asarray(game.reward(np.array([0]), flow))[0][pairs], moves, game.discount, *pairs)


def _respond(problem: "DiscreteDP") -> object:
    """The best response by policy iteration, and its stationary distributions."""
    return problem.solve(method="policy_iteration").mc.stationary_distributions


def quantecon_rounds(game: Game) -> Peer:
    """It responds to crowds from along our own run. In its favour, its tables are built before the clock starts."""
    uniform = mfg_envs.uniform_policy(game)
    flow = mfg_envs.population_flow(game, uniform)
    best = _discrete_dp(game, flow).solve(method="policy_iteration").v
    exploitability = float(flow[0] @ best) - mfg_envs.expected_return(game, uniform, flow)
    solver = FictitiousPlay(game)
    problems = [_discrete_dp(game, solver.run(ECONOMY_ROUNDS // _CROWDS).flow) for _ in range(_CROWDS)]
    return Peer(exploitability, lambda: [_respond(problem) for problem in problems], _CROWDS)
