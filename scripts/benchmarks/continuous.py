"""Continuous games: their vector environments, ten times the particles, and what a round adds to `learn`."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium
import numpy as np

from mfg_agents import FictitiousPlay, ParticleDensity, SB3Agent
from mfg_agents.solvers.averages import ParticleAverage
from mfg_envs import make_game, make_vec_env
from mfg_envs.arrays import Array
from mfg_envs.games import from_gymnasium
from mfg_scripts.benchmarks.comparisons import VECTOR, VECTOR_STEPS, vector_stepper
from mfg_scripts.benchmarks.scaling import tenfold
from mfg_scripts.benchmarks.timing import Clock, Row

_PARTICLES = 4000


def _vector_steps(clock: Clock) -> Row:
    """Ours counts only real transitions. CartPole's count includes the steps that restart an episode."""
    envs = make_vec_env(make_game("Execution-v0"), num_envs=VECTOR)
    poles = gymnasium.make_vec("CartPole-v1", VECTOR, vectorization_mode="vector_entry_point")
    ours, theirs = clock.seconds(vector_stepper(envs), vector_stepper(poles))
    rate, work = envs.steps_taken / (clock.repeats + 1) / ours, f"step of {VECTOR:,} Execution environments"
    return Row(work, rate, "steps/s", "vectorised CartPole-v1", VECTOR_STEPS * VECTOR / theirs, ("at least", 1))


def adapter(clock: Clock) -> Iterator[Row]:
    """What `from_gymnasium` adds to the steps of the environment's own vector form."""
    games = [from_gymnasium("CartPole-v1", 99, aversion=aversion, axes=[0]) for aversion in (0, 0.2)]
    bare = gymnasium.make_vec("CartPole-v1", VECTOR, vectorization_mode="vector_entry_point")
    works = [vector_stepper(envs) for envs in (bare, *(make_vec_env(game, num_envs=VECTOR) for game in games))]
    theirs, *ours = (seconds / VECTOR_STEPS for seconds in clock.least_processor_seconds(*works))
    for seconds, term, most in zip(ours, ("no crowd term", "an aversion"), (1.5, 3), strict=True):
        work = f"step of {VECTOR:,} CartPoles with {term}"
        yield Row(work, seconds, "s", "vectorised CartPole-v1", theirs, ("at most", most))


class _Idle:
    """Never acts, so that a round holds nothing but the work on particles."""

    uses_model = True

    def best_response(self, env: "gymnasium.Env[Array, Array]", seed: int) -> Any:
        return lambda observations: np.zeros((len(observations), *(env.action_space.shape or ())))


def _idle_round(name: str, particles: int) -> None:
    FictitiousPlay(make_game(name), _Idle(), ParticleDensity(particles)).run(1)


def _timed(function: Callable[..., object], times: list[float]) -> Callable[..., object]:
    def call(*arguments: object) -> object:
        started = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - started)
        return result

    return call


def _ppo_round(clock: Clock) -> Row:
    """Both times come from the same rounds. The first round only warms up."""
    from stable_baselines3.common.callbacks import BaseCallback

    marks: list[float] = []

    class Stopwatch(BaseCallback):
        def _on_training_start(self) -> None:
            marks.append(time.perf_counter())

        _on_training_end = _on_training_start

        def _on_step(self) -> bool:
            return True

    solver: Any = FictitiousPlay(make_game("Execution-v0"), SB3Agent("PPO", callback=Stopwatch()))
    whole: list[float] = []
    fitting: list[float] = []
    grading: list[float] = []
    solver.play_round = _timed(solver.play_round, whole)  # The policy is scored outside it.
    solver.problem.grade = _timed(solver.problem.grade, grading)
    with patch.object(ParticleAverage, "add", _timed(ParticleAverage.add, fitting)):
        solver.run(clock.repeats + 1)
    rounds, learning = np.array(whole) - fitting - grading, np.diff(marks)[::2]
    ours, theirs = (statistics.median(each[1:].tolist()) for each in (rounds, learning))
    work = "a PPO round apart from fitting and scoring, Execution-v0"
    return Row(work, ours, "s", "its learn alone", theirs, ("at most", 1.5))


def continuous(clock: Clock) -> Iterator[Row]:
    yield _vector_steps(clock)
    for name in ("Execution-v0", "Flocking-v0"):
        base, large = (partial(_idle_round, name, count) for count in (_PARTICLES, 10 * _PARTICLES))
        work = f"particles: a round without learning, {name}"
        yield from tenfold(clock, work, large, f"{_PARTICLES:,}", base, most_memory=13)
    yield _ppo_round(clock)
