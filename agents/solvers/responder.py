"""An agent as a solver uses it: seeded, checked and counted."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from mfg_agents.problems.base import CountedEnv, EnvOptions, Evaluation, GameEnv
from mfg_agents.problems.ledger import AGENT, GAP, SCORE
from mfg_agents.problems.tables import TabularProblem
from mfg_agents.protocols import Agent, State, Task, configured, load_state, require_method, state_of
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.responders.uniform import RandomAgent
from mfg_agents.runs.history import COUNTS
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError


def unless_untrained(untrained: bool, call: Callable[[], object]) -> object:
    """A plug-in learns its shapes from its first environment, so before round 1 it may have nothing to give."""
    try:
        return call()
    except (AttributeError, TypeError):
        if untrained:
            return None
        raise


class Responder:
    """Gets an agent's responses for a solver of your own, as fictitious play gets them.

    It makes the environment that the agent asks for, seeds both from the run's seed, and checks each response. The
    agent's steps are logged as `env_steps`, and its responses are graded in `response_gap` and `response_score`.

    Args:
        solver: the solver that it serves. `Solver.__init__` must have run.
        agent: any object with `best_response(env, seed)`. By default it is `ExactAgent()`.

    Raises:
        ValueError: if the agent cannot work on the solver's game.
    """

    def __init__(self, solver: Solver, agent: Agent | None = None) -> None:
        self._problem, self._ledger, self._history = solver.problem, solver.ledger, solver.history
        if agent is None and self._problem.needs_learner:
            raise InputError(self._problem.needs_learner)
        self.agent: Agent = ExactAgent() if agent is None else agent
        require_method("agent", self.agent, "best_response")
        self._problem.require_supported(self.agent)
        self._task = Task(self._problem.game, self._problem.kind == "crowds", solver.is_self_play)
        asked = configured(self.agent, self._task)
        observation, num_envs, mode = (asked.get(name, getattr(self.agent, name, None)) for name in EnvOptions._fields)
        if mode is not None and num_envs is None:
            raise InputError("The agent's autoreset_mode is for a vector environment: give it num_envs too")
        num_envs = None if num_envs is None else as_integer("The agent's num_envs", num_envs, 1)
        options = EnvOptions(observation or "index", num_envs, mode or "NextStep")
        self._samples = not isinstance(self.agent, ExactAgent | RandomAgent)
        self._env = CountedEnv(self._problem, "env_steps", options)
        self._ledger.expects_steps = self._samples and not getattr(self.agent, "uses_model", False)

    def respond(self, crowd: object) -> Any:
        """Let the agent train against a flow, and return its response.

        Args:
            crowd: the flow that everyone else keeps to, in shape (nodes, states), or (nodes, states, actions) where the
                game reads the crowd's actions. On a continuous game it is `Particles`.

        Returns:
            A read-only policy of shape (nodes, states, actions). On a continuous game it is a function from rows
            `[node, *state]` to actions.

        Raises:
            ValueError: if `crowd` is not a flow of the game, or the agent does not return a policy of it.
        """
        problem, ledger = self._problem, self._ledger
        crowd = problem.as_crowd(crowd)
        env = self.env_at(crowd)
        if type(self.agent) is ExactAgent and not self.agent.temperature and isinstance(problem, TabularProblem):
            # Its response is valid, takes no seed, and is the one that gaps are measured from.
            ledger.add_gap(0.0, 0.0)
            return problem.valid.add(self.agent.best_response(env, 0))
        if self._samples:
            ledger.seed_env(env)
        before = ledger.counter("env_steps").total
        answer = self.agent.best_response(env, ledger.draw_seed(AGENT))
        response = problem.check_policy(answer, f"The policy from {type(self.agent).__name__}.best_response", env)
        ledger.last_response = response
        if ledger.expects_steps and ledger.round <= 1 and not ledger.counter("env_steps").total:
            warnings.warn(
                f"{type(self.agent).__name__} sampled no step that was counted, so env_steps and budget mean nothing "
                "for it. Make further environments with mfg_agents.env_factory(env). If it reads the game's model, "
                "give it the attribute uses_model = True.",
                stacklevel=2,
            )
        curves = getattr(self.agent, "training_curves", None)
        for name, points in (curves() if callable(curves) else {}).items():
            for step, value in points:
                self._history.add_point(name, before + int(step), float(value))
        if problem.grades_responses:
            ledger.add_gap(*problem.grade(response, crowd))
        return response

    def state_dict(self) -> State:
        """Return the agent's state and its grades so far, as a dict to merge into the solver's `state_dict`."""
        agent = unless_untrained(not self._ledger.round, lambda: state_of(self.agent))
        return {"agent": agent, "gaps": self._ledger.gap_sums}

    def load_state_dict(self, state: State) -> None:
        """Restore the agent and its grades.

        Args:
            state: a dict that holds the entries of `state_dict`. Any others are ignored.

        Raises:
            ValueError: if the agent had trained, and had no `state_dict`.
        """
        self._ledger.gap_sums = state["gaps"]
        if self._ledger.round or state["agent"] is not None:
            load_state(self.agent, state["agent"])

    def env_at(self, crowd: object) -> GameEnv:
        """Give the environment that the agent trains in.

        Args:
            crowd: the flow to put into it, as for `respond`.

        Returns:
            The same environment at every call, of the kind that the agent asks for.
        """
        is_new, env = self._env.env is None, self._env.at(self._problem.as_crowd(crowd))
        if is_new:
            configured(self.agent, self._task._replace(env=env))
        return env

    def metrics(self, evaluation: Evaluation) -> dict[str, float]:
        """Give the numbers that the agent adds to a round's log.

        Args:
            evaluation: the solver's `evaluation`.

        Returns:
            The Bellman residual of the agent's values, and its own metrics. A name that the run uses gets a prefix.
        """
        row: dict[str, float] = {}
        estimate, is_untrained = getattr(self.agent, "values", None), not self._ledger.round
        if callable(estimate) and isinstance(self._problem, TabularProblem):
            values = unless_untrained(is_untrained, lambda: estimate(self._env.env))
            if values is not None:
                row["bellman_residual"] = self._problem.bellman_residual(values, evaluation.policy)
        report = getattr(self.agent, "metrics", None)
        own = report() if callable(report) and not is_untrained else {}
        if not isinstance(own, Mapping):
            raise InputError(f"{type(self.agent).__name__}.metrics() must return a dict of numbers; got {own!r}")
        taken = {*evaluation.scores, *row, *COUNTS, GAP, SCORE, "flow_change", "seconds"} if own else ()
        return row | {f"agent_{name}" if name in taken else name: value for name, value in own.items()}
