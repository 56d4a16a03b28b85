"""A continuous game: policies are functions, flows are particles, and every score is sampled."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity, ParticleDensity
from mfg_agents.estimators.distances import axis_distance, sorted_states
from mfg_agents.policies.fitting import ON_EPISODES, ON_PARTICLES, fitted_to_particles
from mfg_agents.policies.network import PolicyNetwork, Scales, form_of
from mfg_agents.policies.stored import OwnPolicy, StoredNetwork
from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.problems.base import Evaluation, GameEnv, Problem
from mfg_agents.protocols import Agent, Density
from mfg_agents.scoring import Scoring
from mfg_envs.arrays import Array
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.diagnosis import seeded_sums
from mfg_envs.continuous.histograms import histogram_layout, state_names
from mfg_envs.continuous.observations import Observe, StateFeatures, make_observer
from mfg_envs.continuous.particles import (
    FrozenCrowd,
    Particles,
    as_particles,
    own_crowd,
    particle_count,
    uniform_strategy,
)
from mfg_envs.continuous.rules import Actions, feature_range
from mfg_envs.continuous.scores import (
    ROUND_GENERATIONS,
    exact_gap,
    has_exact_response,
    sample_scores,
    sampled_statistics,
)
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.continuous import ParticleEpisodes
from mfg_envs.errors import InputError
from mfg_envs.policy import Actor, FunctionActor, ModelActor, as_solver_actor

_CROWDS, _GRADED_PLAYERS = 4, 1000
_FIRST_POLICY, _SCORES, _GRADES = range(3)


class _OnRows(Actor):
    """An actor that takes the observations of one crowd, as one of rows [node, *state]."""

    observation = "raw"

    def __init__(self, actor: Actor, observe: Observe, actions: Actions, name: str) -> None:
        self._actor, self._observe, self._actions, self._name = actor, observe, actions, name

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> ArrayLike:
        return self._checked(self._actor(self._seen(observations), rng), len(observations), rng)

    def act(
        self, observations: Array, state: Any, episode_start: Array | None, rng: np.random.Generator | None = None
    ) -> tuple[ArrayLike, Any]:
        answer, state = self._actor.act(self._seen(observations), state, episode_start, rng)
        self.has_memory = self._actor.has_memory
        return self._checked(answer, len(observations), rng), state

    def _seen(self, rows: Array) -> Array:
        return self._observe(rows[:, 0].astype(np.int64), rows[:, 1:])

    def _checked(self, answer: ArrayLike, count: int, rng: np.random.Generator | None) -> ArrayLike:
        if self._actions.are_probabilities(answer):
            return answer if rng is None else self._actions.chosen(answer, count, rng)
        return self._actions.checked(self._name, answer, count)


class ContinuousProblem(Problem[Actor, Particles, FrozenCrowd]):
    """A policy takes rows [node, *state], and a crowd is the game frozen at a flow of particles."""

    noun, kind = "a continuous game", "continuous"
    needs_learner = (
        'A continuous game has no exact agent. Name one that learns: --agent ppo, or in Python SB3Agent("PPO").'
    )
    game: SampledGame
    #: How a network is fitted to particles.
    schedule = ON_PARTICLES

    def __init__(self, game: SampledGame, seed: int = 0, observation: str = "raw") -> None:
        self._observer = make_observer(observation, game)
        super().__init__(game, seed, self._observer.kind)
        self.grades_responses = has_exact_response(game)
        self.scoring = Scoring("estimate" if self.grades_responses else "lower bound", has_errors=True)
        _, self.grid, self.populations = histogram_layout(game)
        #: The players at each node of each crowd.
        self.particles = particle_count(game)
        self._ranges, self._scales = feature_range(game), Scales.of(game)

    def default_density(self, players: int | None = None) -> Density:
        return ParticleDensity(players)

    def require_supported(self, part: Agent | Density) -> None:
        if isinstance(part, ExactDensity | MonteCarloDensity) or getattr(part, "needs_tables", False):
            raise InputError(
                f"{type(part).__name__} works on tables, and a continuous game has none. Use an agent such as ppo, "
                "with the density particles."
            )

    def first_policy(self, given: object = None) -> Actor:
        random = PolicyNetwork.random(self.game, np.random.default_rng(self.ledger.scoring_seed(_FIRST_POLICY)))
        if given is None:
            return random
        if not isinstance(given, PolicyNetwork | TrainedNetwork) or given.scales is None:
            raise InputError("initial_policy of a continuous game must be a run of a continuous game, or its policy")
        if form_of(given) != form_of(random):
            raise InputError("initial_policy is for a game with other nodes, states or actions than this one")
        return given

    def first_flow(self, policy: Actor) -> Particles:
        """A sample of the flow of round 0, apart from those that score it."""
        flow = own_crowd(self.game, policy.strategy, self.particles, self.ledger.scoring_seed(_FIRST_POLICY)).flow
        self.ledger.counter("density_steps").add(int(still_playing(flow.states).sum()))
        return flow

    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> Actor:
        is_model = hasattr(policy, "predict") and not callable(policy)
        if not (is_model or callable(policy)):
            takes = "rows [node, *state]" if env is None and self.observation == "raw" else "a batch of observations"
            raise InputError(
                f"On a continuous game, {name[0].lower()}{name[1:]} must be a function from {takes} to actions; got "
                f"{type(policy).__name__}"
            )
        kind = self.observation if env is None else env.episodes.observer.kind
        network = getattr(policy, "exported", policy)
        if isinstance(network, TrainedNetwork) and kind != "features":  # With those it would depend on the crowd.
            features = StateFeatures.of(self.game) if kind == "no-crowd" else None
            return (
                network
                if network.scales
                else replace(network, observation="raw", features=features, scales=self._scales)
            )
        actor: Actor
        if is_model:
            actor = ModelActor(policy, kind, is_response=True)
        else:
            assert callable(policy)
            actor = as_solver_actor(policy, kind) if env is None else FunctionActor(policy, kind)
        if env is not None:  # A response goes on seeing the crowd that it was trained against.
            assert isinstance(env.episodes, ParticleEpisodes)
            observe = env.episodes.view
        elif actor.observation == "raw":
            return actor
        else:
            observe = self._observer.at((self.last_flow or self._random_flow)[0])
        return _OnRows(actor, observe, Actions.of(self.game.action_space), name.replace("policy", "actions", 1))

    @cached_property
    def _random_flow(self) -> Particles:
        count = _GRADED_PLAYERS if self.observation == "features" else 1  # The others do not show it.
        return own_crowd(self.game, uniform_strategy(self.game), count, 0).flow

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self._observer.space, copy.deepcopy(self.game.action_space)

    def crowd_of(self, policy: Actor, density: Density, seed: int) -> FrozenCrowd:
        if not isinstance(density, ParticleDensity):
            raise InputError(
                "On a continuous game the players are each other's crowd, so the density is particles. Use "
                "ParticleDensity, or --density particles."
            )
        count = particle_count(self.game, density.particles)
        crowd = own_crowd(self.game, policy.strategy, count, seed)
        self.ledger.counter("density_steps").add(int(still_playing(crowd.flow.states).sum()))
        self.last_flow = crowd.flow
        return crowd

    def check_flow(self, flow: object, name: str) -> Particles:
        return as_particles(self.game, flow, name)

    def as_crowd(self, flow: object) -> FrozenCrowd:
        return flow if isinstance(flow, FrozenCrowd) else FrozenCrowd(self.game, self.check_flow(flow, "The crowd"))

    def flow_distance(self, first: Particles, second: Particles) -> float:
        """Wasserstein's distance on each axis, as a share of its range, averaged over the axes and the nodes."""
        ordered = [sorted_states(each.states, self._ranges) for each in (first, second)]
        distances = axis_distance(ordered[0], ordered[1], np.diff(self._ranges)[:, 0])
        return float(np.average(distances, weights=self.game.scenarios.probability))

    def estimate_flow(self, density: Density, env: GameEnv, policy: Actor, seed: Callable[[], int]) -> Particles:
        flow = density.estimate(env, policy, seed())
        if type(density) is ParticleDensity:
            return Particles(*flow)
        return self.check_flow(flow, f"The flow from {type(density).__name__}")

    def evaluate(self, policy: Actor, response: Actor | None = None, before: Evaluation | None = None) -> Evaluation:
        deviation, seed = (
            None if response is None or response is policy else response.strategy,
            self.ledger.scoring_seed(_SCORES),
        )
        scores, crowd = sample_scores(
            self.game, policy.strategy, self.particles, _CROWDS, seed, deviation, ROUND_GENERATIONS
        )
        name = self.scoring.column
        row = {
            name: scores.gain,
            f"{name}_se": scores.gain_error,
            "return": scores.earned,
            "return_se": scores.earned_error,
        }
        return Evaluation(policy, row, crowd.flow, sampled_statistics(self.game, crowd.flow))

    def fitted(self, start: PolicyNetwork, flow: Particles, rng: np.random.Generator) -> PolicyNetwork:
        """A network for the policy that `flow` is a sample of."""
        return fitted_to_particles(start, flow, self.game.scenarios.probability, rng, self.schedule)

    def for_result(self, policy: Actor) -> Actor:
        if isinstance(policy, StoredNetwork):
            return policy
        return OwnPolicy("raw", self._scales.n_actions, self._scales, policy)

    def grade(self, response: Actor, crowd: FrozenCrowd) -> tuple[float, float]:
        gap, uniform_gap = (
            exact_gap(crowd, each, min(_GRADED_PLAYERS, self.particles), self.ledger.scoring_seed(_GRADES))
            for each in (response.strategy, uniform_strategy(self.game))
        )
        return gap, uniform_gap

    def own_flow(self, policy: Actor) -> Particles:
        """A sample: the first of the crowds that score the policy."""
        return own_crowd(self.game, policy.strategy, self.particles, (self.ledger.scoring_seed(_SCORES), 0)).flow

    def details(self, evaluation: Evaluation) -> dict[str, Any]:
        return {
            "statistics": evaluation.statistics,
            "action_names": tuple(self.game.action_names),
            "state_names": state_names(self.game),
        }

    def fingerprint(self) -> Array | None:
        if (sums := seeded_sums(self.game)) is None:
            return None
        # The signed sum alone could be 0 but for rounding.
        graph = self.game.scenarios
        return np.array([sums[0] + 2 * sums[1], *sums[1:], self.game.discount, graph.n_nodes, self.grades_responses])


class GymnasiumProblem(ContinuousProblem):
    """A Gymnasium environment without a table, whose flow is a sample of whole episodes."""

    noun, schedule = "a Gymnasium game", ON_EPISODES
    needs_learner = (
        "This environment shows no transition table, so it has no exact agent. Name one that learns: --agent ppo, or "
        'in Python SB3Agent("PPO").'
    )
