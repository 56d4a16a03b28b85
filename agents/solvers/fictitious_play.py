"""Fictitious play."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_agents.estimators.densities import ExactDensity
from mfg_agents.policies.stored import StoredNetwork
from mfg_agents.problems.many_starts import seen_with_starts
from mfg_agents.protocols import Agent, Density, State
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.solvers.averages import first_average
from mfg_agents.solvers.flow_estimator import FlowEstimator
from mfg_agents.solvers.responder import Responder, unless_untrained
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs._support.checks import as_number, as_positive
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import match_name
from mfg_envs.game import Game


class FictitiousPlay(Solver):
    """Fictitious play: each round an agent responds to the average flow, and its response joins the average.

    Round 0 starts from a policy π̄⁰ and its flow μ̄⁰. In round j the agent finds a response πʲ to the flow μ̄ʲ⁻¹. The
    density estimator gives the flow μʲ of players who play πʲ against that crowd. At each node, both are averaged with
    the step αⱼ:

        μ̄ʲ(x) = (1 − αⱼ) μ̄ʲ⁻¹(x) + αⱼ μʲ(x)
        π̄ʲ(a | x) = [(1 − αⱼ) μ̄ʲ⁻¹(x) π̄ʲ⁻¹(a | x) + αⱼ μʲ(x) πʲ(a | x)] / μ̄ʲ(x)

    The step is αⱼ = 1/(j + 1), which gives every round the same weight. This is Algorithm 1 of Perrin et al. (2020).
    They prove that on monotone games the exploitability of its continuous-time form falls as O(1/t).

    On a continuous game the average flow is a set of particles, the average policy is a network that is fitted to them,
    and αⱼ = 2/(j + 1). With `starts` the average is a network that sees the crowd, and αⱼ = 2/(j + 2).

    Args:
        game: a finite or a continuous game. It may also be a simulator: a function that makes a Gymnasium environment
            with observations `[node, state]`, discrete actions and a method `set_flow(flow)`.
        agent: any object with `best_response(env, seed)`. By default it is `ExactAgent()`, which needs a finite game's
            model.
        density: the estimator of each response's flow. By default it is `ExactDensity()` for an `ExactAgent` and with
            `starts`, `ParticleDensity()` on a continuous game, and otherwise `MonteCarloDensity()`.
        seed: the seed of the whole run.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy.
        step_size: a constant αⱼ, above 0 and at most 1. At 1 the method is fixed-point iteration.
        discount: a simulator's discount, by default 1. A game has its own.
        initial_weight: the number of rounds that `initial_policy` counts for in the average. "auto" takes the rounds
            that a cold start would need to get as close. That is the default for a `Result` or a folder, and for a
            table the default is 1. With 0 it leaves the average after round 1, and on tables αⱼ = 1/j.
        starts: the initial distributions for which to learn one policy that sees the crowd. It is "bumps", an array of
            shape (starts, states), or a function that draws one distribution from a NumPy generator. None solves the
            game from its own start.

    Raises:
        ValueError: if the agent or the density estimator cannot work on this kind of game.

    References:
        Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play for Mean Field Games: Continuous
        Time Analysis and Applications*.
    """

    def __init__(
        self,
        game: Game | SampledGame | Callable[[], object],
        agent: Agent | None = None,
        density: Density | None = None,
        seed: int = 0,
        *,
        initial_policy: object = None,
        step_size: float | None = None,
        discount: float | None = None,
        initial_weight: float | str | None = None,
        starts: object = None,
    ) -> None:
        observation = "index" if starts is None else seen_with_starts(getattr(agent, "observation", "index"))
        super().__init__(game, seed, starts=starts, observation=observation, discount=discount)
        self.step_size = None if step_size is None else as_positive("step_size", step_size, 1)
        start = as_warm_start(initial_policy)
        if isinstance(initial_weight, str):
            initial_weight = match_name("initial_weight", initial_weight, ["auto"], " Or give a number of rounds.")
        elif initial_weight is not None:
            initial_weight = as_number("initial_weight", initial_weight, 0)
        self.initial_policy, self.initial_weight = start.label, initial_weight
        self._responder = Responder(self, agent)
        if density is None and isinstance(self.agent, ExactAgent):
            density = ExactDensity()
        self._estimator = FlowEstimator(self, density)
        first = self.problem.first_policy(start.policy)
        self._average = first_average(
            self.problem, first, start.policy is not None, self._estimator, self.step_size == 1
        )
        self._responses = 0
        self._state_before: object = None
        self._weight = initial_weight if isinstance(initial_weight, float) else 1.0
        if initial_weight == "auto" or (initial_weight is None and start.rounds is not None):
            self._weight = self._average.rounds_saved(first) or (start.rounds or 0) + 1
        self._responder.env_at(self.crowd())  # What the agent asks of its environment is checked now.

    def play_round(self) -> None:
        """Get a response to the average flow, find its flow, and add both to the averages."""
        if self._average.keeps_responses:
            self._state_before = copy.deepcopy(unless_untrained(not self._responses, self._present_state))
        crowd = self.crowd()  # μ̄
        response = self._responder.respond(crowd)  # πʲ, a best response to μ̄
        flow = self._estimator.flow_of(response, crowd)  # its flow
        self._average.add(response, flow, self._next_step())  # π̄ʲ and μ̄ʲ

    def crowd(self) -> object:
        """Return the crowd that the next response faces, which keeps to the average flow."""
        return self._average.crowd(self._estimator.density)

    def _next_step(self) -> float:
        # A subclass may play several rounds within one of its own.
        self._responses = max(self._responses + 1, self.iteration)
        if self.step_size is not None:
            return self.step_size
        return self._average.default_step(self._responses, self._weight)

    @property
    def agent(self) -> Agent:
        """The agent that responds. One that is assigned serves from the next round."""
        return self._responder.agent

    @agent.setter
    def agent(self, agent: Agent) -> None:
        if "_responder" in vars(self):  # A subclass may assign it before it calls this constructor.
            self._responder = Responder(self, agent)
            self._responder.env_at(self.crowd())

    @property
    def density(self) -> Density:
        """The estimator of each response's flow. One that is assigned serves from the next round."""
        return self._estimator.density

    @density.setter
    def density(self, density: Density) -> None:
        if "_estimator" in vars(self):
            self._estimator = FlowEstimator(self, density)

    @property
    def policy(self) -> Any:
        """The average policy, in shape (nodes, states, actions). Later rounds leave this object as it is.

        On a continuous game, and with `starts`, it is a network.
        """
        policy = self._average.policy
        if isinstance(policy, np.ndarray) and not policy.flags.writeable:  # The next round would write over it.
            self._average.policy = policy.copy()
            if policy is self._measured_policy:
                self._measured_policy = self._average.policy
        return self._average.policy

    @policy.setter
    def policy(self, policy: Any) -> None:
        self._average.policy = policy

    def _current_policy(self) -> object:
        return self._average.policy

    def _current_flow(self) -> object:
        return super()._current_flow() if self._average.flow is None else self._average.flow

    def metrics(self) -> dict[str, float]:
        """Return by name the agent's own metrics, and the Bellman residual of its values."""
        return {} if self.evaluation is None else self._responder.metrics(self.evaluation)

    def state_dict(self) -> State:
        """Return all that the next round needs: the averages, the step counts, and the agent's and density's state.

        In self-play the policy may be a response that is the agent's own code. The state is then that from before the
        last round, and `load_state_dict` plays that round again to get the response.
        """
        if self._average.keeps_responses and not isinstance(self._average.policy, StoredNetwork):
            return {"before_last_round": self._state_before}
        return self._present_state()

    def _present_state(self) -> State:
        parts = self._average.state_dict() | self._responder.state_dict() | self._estimator.state_dict()
        return {**parts, "steps": self.ledger.totals(), "responses": self._responses, "weight": self._weight}

    def load_state_dict(self, state: State) -> None:
        """Restore the averages, the step counts, the agent and the density estimator.

        Args:
            state: what `state_dict` returned.
        """
        if "before_last_round" in state:
            self._play_again(state["before_last_round"])
            return
        for part in (self._average, self._responder, self._estimator):
            part.load_state_dict(state)
        self.ledger.restore(state["steps"])
        self._responses = int(state["responses"])
        self._weight = state["weight"]

    def _play_again(self, before: State | None) -> None:
        """The log already holds that round's steps, grades and curves, so they are not kept twice."""
        totals, curves = self.ledger.totals(), copy.deepcopy(self.history.curves)
        self.iteration -= 1
        if before is not None:
            FictitiousPlay.load_state_dict(self, before)
        with self.ledger.next_round():
            FictitiousPlay.play_round(self)
        self.ledger.take_grades()
        self.ledger.restore(totals)
        self.history.curves = curves
