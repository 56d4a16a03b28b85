"""`solve` with its defaults: on the built-in games, on random ones, and beside the convex solver and MFGLib.

MFGLib's ten games also test `from_mfglib`: the same scores, and the time that they take.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import mfg_envs
from mfg_agents import Result, solve, solve_convex
from mfg_envs import Game, ScenarioGraph, list_games, log_density, make_game
from mfg_envs.arrays import Array, Flow
from mfg_envs.games import BeachBar, from_mfglib
from mfg_scripts.benchmarks.peers import in_float64
from mfg_scripts.benchmarks.timing import Clock, Row

if TYPE_CHECKING:
    from mfglib.alg.abc import Algorithm
    from mfglib.env import Environment


class MixedGame(Game):
    """The seed picks the size, the strength of the crowd's effect, and the kind.

    The kinds, in turn: logarithmic aversion (monotone); a random linear effect of the crowd on each state's reward;
    the same for each action; and that, with the crowd in the transitions too. Every second game of each kind has
    common noise on the full tree. The rewards' unit lies between 1e-6 and 1e6.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.RandomState(seed)
        states, actions, self.kind = rng.randint(2, 9), rng.randint(2, 5), seed % 4
        if seed // 4 % 2:
            graph = ScenarioGraph.grow(rng.randint(1, 5), (), lambda _, past: [(0.5, z, (*past, z)) for z in (0, 1)])
        else:
            graph = ScenarioGraph.chain(rng.randint(1, 11))
        super().__init__(rng.dirichlet(np.ones(states)), actions, graph, crowd_in_transitions=self.kind == 3)
        self.unit, self.strength = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(0, 2)
        self._private = rng.standard_normal((graph.n_nodes, states, actions))
        self._effect = rng.standard_normal((states, states, actions if self.kind > 1 else 1))
        self._logits = 4 * rng.standard_normal((2, states, actions, states))
        self._pull = 6 * rng.standard_normal((states, actions, states, states))

    def reward(self, nodes: Array, flow: Flow) -> Array:
        crowd = np.tensordot(flow, self._effect, 1) if self.kind else -log_density(flow)[:, :, None]
        return np.asarray(self.unit * (self._private[nodes] + self.strength * crowd))

    def transition(self, node: int, shock: int | None, density: Array) -> Array:
        weights = np.exp(self._logits[shock or 0] + (self._pull @ density if self.kind == 3 else 0))
        return np.asarray(weights / weights.sum(axis=2, keepdims=True))


#: Each game's uniform exploitability at its defaults, in float64, from a separate dense solver.
UNIFORM_EXPLOITABILITY = {
    "beach_bar": 1.2212622553,
    "building_evacuation": 0.3212650937,
    "conservative_treasure_hunting": 1.8518518519,
    "crowd_motion": 1.4674829516,
    "equilibrium_price": 22.2151856932,
    "left_right": 0.25,
    "linear_quadratic": 2.1381226266,
    "random_linear": 25.9469034487,
    "rock_paper_scissors": 1 / 3,
    "susceptible_infected": 5.4668739132,
}
_TOLERANCE = 1e-8


def ten_games() -> Iterator[tuple[str, "Environment", Game]]:
    """Each game's name, MFGLib's environment in float64, and our game. Without MFGLib it raises `ImportError`."""
    from mfglib.env import Environment

    for name in UNIFORM_EXPLOITABILITY:
        with in_float64():
            environment = getattr(Environment, name)()
        yield name, environment, from_mfglib(environment)


def mfglib_exploitability(environment: "Environment", policy: Array) -> float:
    """MFGLib's own score for a policy of ours."""
    import mfglib.alg  # noqa: F401  # Its scorer cannot be imported first.
    import torch
    from mfglib.scoring import exploitability_score

    with in_float64():
        table = torch.tensor(policy).reshape(environment.T + 1, *environment.S, *environment.A)
        return float(exploitability_score(environment, table))


def scores(name: str, environment: "Environment", game: Game) -> list[tuple[float, float]]:
    """Our exploitability beside the true one: MFGLib's for a random policy, and the known one for the uniform."""
    policy = np.random.default_rng(0).dirichlet(np.ones(game.n_actions), game.shape[:2])
    return [
        (mfg_envs.exploitability(game, policy), mfglib_exploitability(environment, policy)),
        (mfg_envs.exploitability(game, mfg_envs.uniform_policy(game)), UNIFORM_EXPLOITABILITY[name]),
    ]


def converted_games(clock: Clock) -> Iterator[Row]:
    """For each game, the worst relative difference in exploitability, and the time that each side takes for it."""
    for name, environment, game in ten_games():
        differences = [abs(ours / truth - 1) for ours, truth in scores(name, environment, game)]
        worst = math.inf if np.isnan(differences).any() else max(differences)
        yield Row(f"difference in exploitability, {name}", worst, "relative", target=("at most", _TOLERANCE))
        if worst <= _TOLERANCE:
            policy = mfg_envs.uniform_policy(game)
            ours, theirs = clock.seconds(
                partial(mfg_envs.exploitability, game, policy), partial(mfglib_exploitability, environment, policy)
            )
            yield Row(f"scoring a policy, {name}", ours, "s", "MFGLib", theirs, speed_up=True)


#: The tolerance and the seconds for the two games that are allowed more than 1e-6 and a minute.
_HARD = {"BeachBarRandomClosing-v0": (1e-4, 120), "Maze-v0": (1e-3, 600)}
_CONVEX = ("BeachBar-v0", "BeachBarClosing-v0", "BeachBarDiscounted-v0", "FourRooms-v0", "RandomGame-v0")
_RANDOM_GAMES = 200


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    with warnings.catch_warnings(action="ignore"):  # Each row says what was reached.
        started = time.perf_counter()
        return work(), time.perf_counter() - started


def _solved(game: Game, tolerance: float = 1e-6, seconds: float = 60) -> tuple[Result, float]:
    _timed(partial(solve, game, max_sweeps=10, sees_crowd=False))  # Compiles its kernels.
    return _timed(partial(solve, game, tolerance, max_seconds=seconds, sees_crowd=False))


def _summary(result: Result) -> str:
    return f"{result.metrics['relative_exploitability'][-1]:.1g} in {result.metrics['sweeps'][-1]:,.0f} sweeps"


def _row(name: str, result: Result, seconds: float, limit: float) -> Row:
    if result.converged:
        return Row(f"{name}: {_summary(result)}", seconds, target=("at most", limit))
    return Row(f"{name}: {_summary(result)}", seconds, note="MISSED: short of its tolerance")


def solved_row(name: str, game: Game, limit: float, tolerance: float = 1e-6) -> Row:
    return _row(name, *_solved(game, tolerance, limit), limit)


def built_in_games(clock: Clock) -> Iterator[Row]:
    """Each is timed once."""
    for name in list_games():
        if isinstance(game := make_game(name), Game):
            tolerance, limit = _HARD.get(name, (1e-6, 60))
            yield solved_row(name, game, limit, tolerance)


def other_games(clock: Clock) -> Iterator[Row]:
    runs = [_timed(partial(solve, MixedGame(seed)))[0] for seed in range(_RANDOM_GAMES)]
    solved = 100 * sum(run.converged is True for run in runs) / len(runs)
    yield Row(f"{_RANDOM_GAMES} random games of mixed kinds, solved", solved, "%", target=("at least", 95))
    neighbour, game = solve(BeachBar()), BeachBar(attraction=5.25)
    warm, cold = (float(solve(game, initial_policy=start).metrics["sweeps"][-1]) for start in (neighbour, None))
    yield Row("the beach bar at attraction 5.25, from 5", warm, "sweeps", "a cold start", cold, ("at most", 1))
    solve_convex(BeachBar(5, 1))  # Imports CVXPY.
    for name in _CONVEX:
        ours, (result, theirs) = _solved(make_game(name))[1], _timed(partial(solve_convex, make_game(name)))
        note = f"it reaches {result.exploitability[-1] / result.exploitability[0]:.1g}"
        yield Row(name, ours, "s", "the convex solver", theirs, speed_up=True, note=note)


def _lowest_in(seconds: float, algorithm: "type[Algorithm]", environment: "Environment") -> float:
    """The lowest exploitability that one of MFGLib's solvers meets, in rounds that take at least `seconds`."""
    rounds = 1
    while True:
        started = time.perf_counter()
        scores = algorithm().solve(environment, max_iter=rounds, atol=None, rtol=None)[1]
        if (taken := time.perf_counter() - started) >= seconds:
            return float(np.nanmin(scores))
        rounds = math.ceil(rounds * min(1.1 * seconds / taken, 20))


def beside_mfglib(clock: Clock) -> Iterator[Row]:
    """Each of MFGLib's solvers gets its defaults and our time, rounded up to whole rounds."""
    import mfglib.alg

    for name, environment, game in ten_games():
        with in_float64():
            result, seconds = _solved(game)
            lowest, failed = {}, []
            for solver in mfglib.alg.__all__:
                try:
                    lowest[solver] = _lowest_in(seconds, getattr(mfglib.alg, solver), environment)
                except (RuntimeError, ValueError, TypeError):
                    failed.append(solver)
        yield _row(name, result, seconds, 60)
        best, note = min(lowest, key=lowest.__getitem__), f"{', '.join(failed)} failed" if failed else ""
        yield Row(
            f"{name}: exploitability in that time", float(result.exploitability[-1]), "", best, lowest[best], note=note
        )
