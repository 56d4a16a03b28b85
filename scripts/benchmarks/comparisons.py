"""Ours beside a peer or a reference task, on one thread."""

import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import gymnasium
import numpy as np

import mfg_envs
from mfg_agents import FictitiousPlay, MonteCarloDensity, QLearningAgent, SB3Agent
from mfg_agents.recipes.recipe import Recipe
from mfg_envs import Game, make_env, make_game, make_vec_env
from mfg_envs._support.arguments import parameters_of
from mfg_envs.arrays import Array
from mfg_scripts.benchmarks import peers
from mfg_scripts.benchmarks.scaling import peak_memory
from mfg_scripts.benchmarks.timing import Clock, Row, Work

_ROUNDS, _STEPS, _EPISODES = 1000, 50_000, 500_000
VECTOR, VECTOR_STEPS = 4096, 340


def beside_peer(clock: Clock, row: Row, work: Work, count: int, peer: Callable[[], peers.Peer], game: Game) -> Row:
    """Both must first give the same exploitability on `game`, or the comparison does not count."""

    def figure(seconds: float, units: int) -> float:
        return seconds / units if row.unit == "s" else units / seconds

    try:
        other = peer()
        ours = mfg_envs.exploitability(game, mfg_envs.uniform_policy(game))
        agree = math.isclose(ours, other.exploitability, rel_tol=1e-8)
        note = "" if agree else f"not counted: exploitability {ours:.10g} against {other.exploitability:.10g}"
    except ImportError as error:
        note = f"missing: {error.name}, from the extra 'peers'"
    if note:
        (seconds,) = clock.seconds(work)
        return row._replace(ours=figure(seconds, count), note=note)
    seconds, beside = clock.seconds(work, other.work)
    return row._replace(ours=figure(seconds, count), theirs=figure(beside, other.units))


def _solve(game: Game) -> None:
    FictitiousPlay(game).run(_ROUNDS)


def _train(name: str) -> None:
    FictitiousPlay(make_game(name)).run(5)


def _copy_often(source: Array, copy: Array) -> None:
    for _ in range(20):
        np.copyto(copy, source)


def rounds(clock: Clock) -> Iterator[Row]:
    """Exact rounds with exploitability. Setting up the solver is timed too."""
    beach, custom_beach, crowd = peers.MFGLibBeachBar(), peers.mfglib_beach_bar(), peers.open_spiel_crowd()
    for name, game, beside, peer, shared, target in (
        ("BeachBar-v0", make_game("BeachBar-v0"), "MFGLib", peers.mfglib_rounds, beach, 200),
        ("MFGLib's beach bar as a Game", beach, "MFGLib", peers.mfglib_rounds, beach, 200),
        ("MFGLib's beach bar as a CustomGame", custom_beach, "MFGLib", peers.mfglib_rounds, custom_beach, 50),
        ("OpenSpiel's crowd game", crowd, "OpenSpiel", peers.open_spiel_rounds, crowd, 2000),
    ):
        row = Row(f"exact round, {name}", None, "s", beside, target=("at least", target), speed_up=True)
        yield beside_peer(clock, row, partial(_solve, game), _ROUNDS, peer, shared)
    for name, copies in (("Maze-v0", 15), ("LinearQuadraticCommonNoise-v0", 60)):
        solver = FictitiousPlay(make_game(name))
        source, copy = (mfg_envs.uniform_policy(make_game(name)) for _ in range(2))
        ours, theirs = clock.seconds(partial(solver.run, 20), partial(_copy_often, source, copy))
        yield Row(f"exact round, {name}", ours / 20, "s", "one copy of its policy", theirs / 20, ("at most", copies))
        yield peak_memory(f"peak memory of a process that trains {name}", partial(_train, name), ("at most", 1000))


def _stepper(env: "gymnasium.Env[Array, int]", n_actions: int) -> Work:
    actions = np.random.default_rng(0).integers(n_actions, size=_STEPS).tolist()
    env.reset(seed=0)

    def work() -> None:
        for action in actions:
            if env.step(action)[2]:
                env.reset()

    return work


def vector_stepper(envs: "gymnasium.vector.VectorEnv[Array, Array, Array]") -> Work:
    envs.action_space.seed(0)
    batches = [envs.action_space.sample() for _ in range(VECTOR_STEPS)]
    envs.reset(seed=0)

    def work() -> None:
        for actions in batches:
            envs.step(actions)

    return work


def sampling(clock: Clock) -> Iterator[Row]:
    game = make_game("BeachBar-v0")
    env, envs = make_env(game), make_vec_env(game, num_envs=VECTOR)
    greedy, density = mfg_envs.best_response(game, env.flow), MonteCarloDensity(_EPISODES)
    lake = _stepper(gymnasium.make("FrozenLake-v1").unwrapped, 4)
    for name, counter, work, target in (
        ("env.step", env, _stepper(env, game.n_actions), 3),
        (f"step of {VECTOR:,} environments", envs, vector_stepper(envs), 200),
        ("Monte-Carlo density", env, partial(density.estimate, env, greedy, 0), 300),
    ):
        # Only real transitions count, and not the steps that restart an episode.
        counter.steps_taken = 0
        ours, theirs = clock.seconds(work, lake)
        rate = counter.steps_taken / (clock.repeats + 1) / ours
        yield Row(name, rate, "steps/s", "FrozenLake-v1", _STEPS / theirs, ("at least", target))

    crowd, agent, seeds = peers.open_spiel_crowd(), QLearningAgent(steps=5_000_000), itertools.count()
    row = Row("Q-learning, OpenSpiel's crowd game", None, "steps/s", "OpenSpiel", target=("at least", 1000))
    crowd_env = make_env(crowd)
    yield beside_peer(
        clock, row, lambda: agent.best_response(crowd_env, next(seeds)), 5_000_000, peers.open_spiel_q_learning, crowd
    )


class _IdleEnvs(gymnasium.vector.VectorEnv[Array, Array, Array]):
    """Has the spaces of `like`, and does nothing."""

    def __init__(self, like: "gymnasium.vector.VectorEnv[Array, Array, Array]") -> None:
        self.num_envs = like.num_envs
        self.single_observation_space = like.single_observation_space
        self.single_action_space = like.single_action_space
        self._seen, self._never = like.reset(seed=0)[0], np.zeros(like.num_envs, dtype=bool)
        self._rewards = np.random.default_rng(0).standard_normal(like.num_envs)

    def reset(self, *, seed: object = None, options: object = None) -> tuple[Array, dict[str, object]]:
        return self._seen, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, object]]:
        return self._seen, self._rewards, self._never, self._never, {}


def deep(clock: Clock, steps: int | None = None) -> Iterator[Row]:
    """`steps` are those of a round, by default the agent's own."""
    from stable_baselines3.common.logger import Logger

    from mfg_agents import Task, as_sb3_vec_env
    from mfg_agents.responders.sb3.exploration import DQN
    from mfg_agents.responders.sb3.model import DuelingPolicy

    game, agent = make_game("BeachBar-v0"), SB3Agent("DQN", steps)
    solver, arguments = FictitiousPlay(game, agent), agent.configure(Task(game))
    # The others are the agent's own, which the library does not know.
    settings = {name: value for name, value in arguments.items() if name in parameters_of(DQN) and value is not None}
    idle = _IdleEnvs(make_vec_env(game, num_envs=agent.num_envs, observation=agent.observation))
    models = [DQN(env=as_sb3_vec_env(idle), **{**settings, "policy": DuelingPolicy}) for _ in range(clock.repeats + 1)]
    for model in models:
        model.set_logger(Logger(None, []))
    ours, theirs = clock.seconds(partial(solver.run, 1), lambda: models.pop().learn(arguments["steps"]))
    yield Row("a DQN round, BeachBar-v0", ours, "s", "its learn alone", theirs, ("at most", 1.25))


def start_up(clock: Clock) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        variables = {**os.environ, "NUMBA_NUM_THREADS": "1"}

        def python(*words: str) -> Work:
            return partial(
                subprocess.run, [sys.executable, *words], cwd=folder, env=variables, check=True, capture_output=True
            )

        for command, target in (("list", 2), ("train BeachBar-v0 --agent exact --iterations 1", 4)):
            ours, theirs = clock.seconds(
                python("-m", "mfg_scripts", *command.split()), python("-c", "import gymnasium, numba")
            )
            yield Row(f"mfg {command}", ours, "s", "import gymnasium, numba", theirs, ("at most", target))


def stationary_rounds(clock: Clock) -> Iterator[Row]:
    """Our round also tabulates the rewards, averages, and scores the average's exploitability."""
    game = make_game("Aiyagari-v0")
    row = Row("exact round, Aiyagari-v0", None, "s", "QuantEcon's DiscreteDP", target=("at most", 1))
    count, peer = peers.ECONOMY_ROUNDS, partial(peers.quantecon_rounds, game)
    with warnings.catch_warnings(action="ignore", category=mfg_envs.GameWarning):  # Of early crowds at the cap.
        row = beside_peer(clock, row, lambda: FictitiousPlay(game).run(count), count, peer, game)
    yield row


def time_to_quality(clock: Clock) -> Iterator[Row]:
    for agent, share in (("exact", 0.01), ("q-learning", 0.01), ("dqn", 0.05)):
        work = f"BeachBar-v0 to {share:.0%} of its first exploitability, {agent}"
        target = share * Recipe("BeachBar-v0", agent=agent).build().run(1).exploitability[0]
        seeds = range(clock.for_slow_work().repeats)
        runs = [Recipe("BeachBar-v0", agent=agent, seed=seed).build().run(_ROUNDS, target=target) for seed in seeds]
        if any(run.exploitability[-1] > target for run in runs):
            yield Row(work, None, note=f"not reached in {_ROUNDS} rounds")
        else:
            seconds = statistics.median(float(run.metrics["seconds"][-1]) for run in runs)
            yield Row(work, seconds, note=f"rounds by seed: {', '.join(str(run.iterations[-1]) for run in runs)}")
