"""Bounds on what a deviating player can gain on a stored policy, where the exact figure is out of reach."""

import math
from typing import cast

import numpy as np

from mfg_agents.estimators.densities import MonteCarloDensity
from mfg_agents.estimators.rollouts import sampled_returns
from mfg_agents.problems import as_problem
from mfg_agents.problems.base import AnyProblem, EnvOptions
from mfg_agents.problems.ledger import BOUND
from mfg_agents.problems.many_starts import ManyStartsProblem
from mfg_agents.problems.tables import BaseTableProblem
from mfg_agents.protocols import Agent
from mfg_agents.runs.result import Result
from mfg_agents.solvers.flow_estimator import FlowEstimator
from mfg_agents.solvers.responder import Responder
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.continuous.particles import Strategy, own_crowd, particle_count
from mfg_envs.continuous_game import SampledGame
from mfg_envs.finite.tables import is_stationary
from mfg_envs.game import Game
from mfg_envs.policy import Actor
from mfg_envs.score import Score


class _Challenger(Solver):
    """Trains one agent against one crowd, round after round."""

    def __init__(self, problem: AnyProblem, agent: Agent, seed: int) -> None:
        super().__init__(problem, seed)
        self.responder = Responder(self, agent)
        self.crowd: object = None

    def play_round(self) -> None:
        self.iteration += 1
        self.policy = self.responder.respond(self.crowd)


def require_trainable(game: object, agent: Agent) -> None:
    """Refuse an agent that cannot work on this game."""
    _Challenger(as_problem(game), agent, 0)


def sampled_lower_bound(
    game: object, policy: Policy, flow: Flow, responder: Agent, rounds: int, episodes: int, seed: int
) -> tuple[Score, Score]:
    """The policy's return, and what a freshly trained `responder` gains on it, from samples alone.

    The crowd is estimated twice by rollouts, starting from `flow`. The response trains against one estimate and is
    scored against the other, so it gains nothing from their errors.
    """
    problem = as_problem(game)
    assert isinstance(problem, BaseTableProblem)
    rounds, episodes = as_integer("rounds", rounds, 1), as_integer("episodes", episodes, 2)
    challenger, n_states = _Challenger(problem, responder, seed), problem.game.shape[1]
    players, num_envs = episodes, None
    if isinstance(problem.game, Game):
        # Noise in the crowd misleads the response. A model's players are cheap.
        players, num_envs = max(100 * episodes, 200 * n_states), min(episodes, 4096)
        problem.flow_tolerance = math.sqrt(n_states / players)
        if is_stationary(problem.game):  # Each of its players is counted at hundreds of times.
            players //= 100
    estimator = FlowEstimator(challenger, MonteCarloDensity(players))
    challenger.crowd, scoring_crowd = (problem.as_crowd(estimator.own_flow(policy, flow)) for _ in range(2))
    for _ in range(rounds):
        challenger.play_round()
    env = problem.env_in(scoring_crowd, EnvOptions(num_envs=num_envs))
    shared_seed = challenger.round_seed(BOUND)
    earned = sampled_returns(env, policy, episodes, shared_seed)
    possible = sampled_returns(env, challenger.policy, episodes, shared_seed)
    return Score.of(earned), Score.of(possible - earned, "lower bound")


def fresh_response(
    game: SampledGame, strategy: Strategy, responder: Agent, rounds: int, particles: int, seed: int
) -> Actor:
    """What `responder` learns against a sample of a policy's own flow, which no score uses."""
    challenger = _Challenger(as_problem(game), responder, seed)
    challenger.crowd = own_crowd(game, strategy, particle_count(game, particles), challenger.round_seed(BOUND))
    for _ in range(as_integer("rounds", rounds, 1)):
        challenger.play_round()
    return cast(Actor, challenger.policy)


def scores_on_test_starts(game: Game, result: Result) -> tuple[dict[str, float], Array]:
    """The scores that the run logged for its policy, and those from each test start, worked out again in `game`."""
    starts = result.test_starts if result.scoring.over_starts else None
    problem = ManyStartsProblem(game, starts, result.policy.observation, result.config["seed"])
    evaluation = problem.evaluate(result.policy)
    return evaluation.scores, np.asarray(evaluation.test_scores)
