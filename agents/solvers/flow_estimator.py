"""A density estimator as a solver uses it: seeded, checked and counted."""

from collections.abc import Callable
from typing import Any

from mfg_agents.estimators.densities import ParticleDensity
from mfg_agents.problems.base import CountedEnv
from mfg_agents.problems.continuous import ContinuousProblem
from mfg_agents.problems.ledger import DENSITY
from mfg_agents.protocols import Density, State, load_state, require_method, state_of
from mfg_agents.solvers.solver import Solver
from mfg_envs.continuous.particles import particle_count


class FlowEstimator:
    """Gets the flows of policies for a solver of your own, as fictitious play gets them.

    It makes an environment for the density estimator, seeds it from the run's seed, and checks each flow. The steps
    that it samples are logged as `density_steps`.

    Args:
        solver: the solver that it serves. `Solver.__init__` must have run.
        density: any object with `estimate(env, policy, seed)`. By default it is `MonteCarloDensity()`, or
            `ParticleDensity()` on a continuous game.

    Raises:
        ValueError: if the estimator cannot work on the solver's game.
    """

    def __init__(self, solver: Solver, density: Density | None = None) -> None:
        self._problem, self._ledger = solver.problem, solver.ledger
        self.density = self._problem.default_density() if density is None else density
        require_method("density", self.density, "estimate")
        self._problem.require_supported(self.density)
        if isinstance(self._problem, ContinuousProblem) and isinstance(self.density, ParticleDensity):
            # The crowds that score the run are as large as those that it learns from.
            self._problem.particles = particle_count(self._problem.game, self.density.particles)
        self._env = CountedEnv(self._problem, "density_steps")

    def flow_of(self, policy: object, crowd: object, seed: int | None = None) -> Any:
        """Estimate where players go under a policy, while everyone else keeps to a given flow.

        Args:
            policy: the probabilities of the actions, in shape (nodes, states, actions). On a continuous game it is a
                function from rows `[node, *state]` to actions.
            crowd: the flow that everyone else keeps to, in the same form as the result.
            seed: a seed in place of the one that is drawn from the run's.

        Returns:
            The flow in shape (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions. On
            a continuous game it is `Particles`.
        """
        crowd, policy = self._problem.as_crowd(crowd), self._problem.check_policy(policy, "policy")
        draw: Callable[[], int] = self._draw_seed if seed is None else lambda: seed
        return self._problem.estimate_flow(self.density, self._env.at(crowd), policy, draw)

    def own_flow(self, policy: object, start: object = None) -> Any:
        """Estimate the flow when everyone plays a policy.

        On a finite game with a horizon, `MonteCarloDensity` takes one pass, in which the players meet each other.
        In other cases where transitions may depend on the crowd, it plays the policy against the flow of the pass
        before, with the same random numbers each time, until no node's distribution moves by more than 0.001 in total
        variation.

        Args:
            policy: the probabilities of the actions, in shape (nodes, states, actions).
            start: the flow that the first of such passes plays against. One that is near the answer saves passes.

        Returns:
            The flow in shape (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions.

        Raises:
            ValueError: on a continuous game, where `mfg_envs.sample_flow` does this.
        """
        policy = self._problem.check_policy(policy, "policy")
        return self._problem.estimate_own_flow(self.density, self._env, policy, self._draw_seed(), start)

    def _draw_seed(self) -> int:
        return self._ledger.draw_seed(DENSITY)

    def state_dict(self) -> State:
        """Return the density estimator's state, as a dict to merge into the solver's `state_dict`."""
        return {"density": state_of(self.density)}

    def load_state_dict(self, state: State) -> None:
        """Restore the density estimator.

        Args:
            state: a dict that holds the entries of `state_dict`. Any others are ignored.

        Raises:
            ValueError: if the estimator had no `state_dict`.
        """
        if self._ledger.round or state["density"] is not None:
            load_state(self.density, state["density"])
