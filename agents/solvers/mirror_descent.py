"""Online mirror descent."""

import math
from collections.abc import Callable

import numpy as np

from mfg_agents.estimators.rollouts import sampled_q_values
from mfg_agents.policies.tables import softmax
from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.base import CountedEnv, EnvOptions
from mfg_agents.protocols import Density, State
from mfg_agents.solvers.flow_estimator import FlowEstimator
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs._support.checks import as_integer, as_positive
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import discounted_length, episode_length
from mfg_envs.finite.tables import uniform_over_legal
from mfg_envs.game import Game

_MAX_ENVS, _MAX_STEPS = 4096, 10**8
# The score starts from the logarithm of at least this, so that an action which a warm start left out can come back.
_LEAST_FIRST_PROBABILITY = 1e-8
_DENSITY, _ROLLOUTS = range(2)


class MirrorDescent(Solver):
    """Online mirror descent: the policy is the softmax of a running sum of its own action values.

    Let Qʲ be the action values of the policy πʲ against its own flow. The score y starts at 0, and each round does

        yʲ⁺¹(n, x, a) = yʲ(n, x, a) + rate · Qʲ(n, x, a)
        πʲ⁺¹(a | n, x) ∝ exp yʲ⁺¹(n, x, a)

    for every node n, state x and legal action a. It evaluates a policy and needs no best response. The result is the
    last policy, and not an average.

    Args:
        game: a finite game. With `steps` it may be a simulator.
        rate: the step size. Too large a rate diverges.
        steps: None evaluates Q exactly. A number makes the method model-free: in each round, batch TD(0) fits Q to that
            many sampled steps, rounded up to whole episodes.
        density: in a model-free run, the estimator of the flow. By default it is `MonteCarloDensity()`.
        seed: the seed of the whole run.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy. The score starts at its logarithm, with each probability raised
            to at least 1e-8.
        discount: a simulator's discount, by default 1. A game has its own.

    Raises:
        ValueError: if the game has no tables, or no model and there are no `steps`, or if
            `density` is given without `steps`.

    References:
        Pérolat, Perrin, Elie, Laurière, Piliouras, Geist, Tuyls and Pietquin (2021), *Scaling up Mean Field Games with
        Online Mirror Descent*.
    """

    def __init__(
        self,
        game: Game | Callable[[], object],
        rate: float = 0.1,
        steps: int | None = None,
        density: Density | None = None,
        seed: int = 0,
        *,
        initial_policy: object = None,
        discount: float | None = None,
    ) -> None:
        super().__init__(game, seed, discount=discount)
        if steps is None or self.problem.kind != "tables":
            self._tables = as_tabular_problem(self.problem, "Mirror descent")
        self.rate, self.uses_model = as_positive("rate", rate), steps is None
        self.steps = None if steps is None else as_integer("steps", steps, 1, _MAX_STEPS)
        if self.steps is None and density is not None:
            raise InputError("density is for model-free mirror descent: give steps as well")
        self._set_score(np.where(uniform_over_legal(self.game) > 0, 0.0, -np.inf))
        start = as_warm_start(initial_policy)
        self.initial_policy = start.label
        if start.policy is not None:
            self.policy = self.problem.first_policy(start.policy).copy()
            self._score += np.log(np.maximum(self.policy, _LEAST_FIRST_PROBABILITY))
        self.ledger.counter("density_steps")
        self._sampler = None if self.steps is None else _SampledQ(self, self.steps, density)
        self._density = None if self._sampler is None else self._sampler.estimator.density

    @property
    def density(self) -> Density | None:
        """The estimator of the flow in a model-free run. One that is assigned serves from the next round."""
        return self._density

    @density.setter
    def density(self, density: Density | None) -> None:
        if (sampler := getattr(self, "_sampler", None)) is not None:
            sampler.estimator = FlowEstimator(self, density)
            density = sampler.estimator.density
        self._density = density

    def play_round(self) -> None:
        """Add the policy's action values to the score, and take its softmax as the new policy."""
        policy = self._valid_policy()
        q = self._tables.at_own_flow(policy).q_values(policy) if self._sampler is None else self._sampler.q(policy)
        score = self._score + self.rate * q
        # Softmax ignores a shift, and without one the scores would grow until rounding shows.
        score -= score.max(axis=2, keepdims=True)
        self._set_score(score)

    def _set_score(self, score: Array) -> None:
        self._score, self.policy = score, softmax(score)

    def state_dict(self) -> State:
        """Return all that the next round needs: the score, the step counts, and in a model-free run the last flow."""
        sampled = {"flow": None, "density": None} if self._sampler is None else self._sampler.state_dict()
        first_policy = self.policy if self.initial_policy and not self.iteration else None
        return {"score": self._score, "first_policy": first_policy, "steps": self.ledger.totals(), **sampled}

    def load_state_dict(self, state: State) -> None:
        """Restore the score and its policy, the step counts and the estimated flow.

        Args:
            state: what `state_dict` returned.
        """
        if state["score"].shape != self.game.shape:
            raise InputError(f"The run's game has shape {state['score'].shape}, but this one {self.game.shape}")
        self._set_score(np.array(state["score"], dtype=np.float64))
        if state["first_policy"] is not None:
            self.initial_policy, self.policy = "given", state["first_policy"]
        self.ledger.restore(state["steps"])
        if self._sampler is not None:
            self._sampler.load_state_dict(state)


class _SampledQ:
    """A policy's Q against its own flow, from rollouts alone."""

    def __init__(self, solver: Solver, steps: int, density: Density | None) -> None:
        self._problem = problem = solver.problem
        self.estimator = FlowEstimator(solver, density)
        game = solver.game
        (n_nodes, *_), discount = game.shape, game.discount
        if problem.has_model:
            length, self._needs_passes = episode_length(game), game.crowd_in_transitions and game.horizon is None
        else:
            length, self._needs_passes = n_nodes if n_nodes > 1 or discount == 1 else discounted_length(discount), True
        episodes = math.ceil(steps / length)
        batches = math.ceil(episodes / _MAX_ENVS)
        num_envs = math.ceil(episodes / batches)
        self._episodes = batches * num_envs
        self._flow: Flow | None = None
        self._env = CountedEnv(problem, "env_steps", EnvOptions(num_envs=num_envs))

    def q(self, policy: Policy) -> Array:
        ledger = self._problem.ledger
        if self._flow is None or not self._needs_passes:
            self._flow = self.estimator.own_flow(policy, self._flow)
        else:
            # The policy moves little in a round, so two passes from the last flow keep up with a crowd that reacts.
            for seed in np.random.SeedSequence(ledger.draw_seed(_DENSITY)).generate_state(2).tolist():
                self._flow = self.estimator.flow_of(policy, self._flow, seed)
        env = self._env.at(self._problem.as_crowd(self._flow))
        return sampled_q_values(env, policy, self._episodes, ledger.draw_seed(_ROLLOUTS))

    def state_dict(self) -> State:
        return {"flow": self._flow, **self.estimator.state_dict()}

    def load_state_dict(self, state: State) -> None:
        self._flow = state["flow"]
        self.estimator.load_state_dict(state)
