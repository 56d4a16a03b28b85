"""The solvers that run one stepper, a step in each round."""

from abc import abstractmethod
from typing import Any

from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.proximal_newton import NewtonStepper
from mfg_agents.solvers.regret_matching import RegretStepper
from mfg_agents.solvers.solver import Solver
from mfg_agents.solvers.stepper import Stepper
from mfg_agents.solvers.warm_starts import as_warm_start
from mfg_envs.arrays import Policy
from mfg_envs.game import Game


class StepperSolver(Solver):
    """Its policy is the best one that its stepper has met, by exact exploitability.

    Args:
        game: a finite game.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy.
        seed: the seed that the run records.
    """

    uses_model = True

    def __init__(self, game: Game | TabularProblem, initial_policy: object = None, seed: int = 0) -> None:
        self._tables = as_tabular_problem(game, "This solver")
        super().__init__(self._tables, seed)
        start = as_warm_start(initial_policy)
        self.initial_policy = start.label
        self._stepper = self._begin(None if start.policy is None else self._tables.first_policy(start.policy).copy())
        self.policy = self._stepper.policy

    @abstractmethod
    def _begin(self, start: Policy | None) -> Stepper: ...

    def play_round(self) -> None:
        """Take one step."""
        self._stepper.step()
        self.policy = self._stepper.policy

    def metrics(self) -> dict[str, float]:
        """Return the work so far, as `sweeps`."""
        return {"sweeps": self._stepper.sweeps}

    def state_dict(self) -> dict[str, Any]:
        """Return the best policy, the work so far, and the state of the search."""
        return {"policy": self.policy, "sweeps": self._stepper.sweeps, "stepper": self._stepper.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the search. A state that holds only the best policy and the work is a warm start.

        Args:
            state: what `state_dict` returned.
        """
        self.policy = self._tables.check_policy(state["policy"], "The run's policy")
        self._stepper = self._begin(self.policy)
        self._stepper.sweeps = int(state["sweeps"])
        if state["stepper"] is not None:
            self._stepper.load_state_dict(state["stepper"])


class ProximalNewton(StepperSolver):
    """The solver `proximal-newton`. `NewtonStepper` gives the method."""

    def _begin(self, start: Policy | None) -> Stepper:
        return NewtonStepper(self._tables, start)


class RegretMatching(StepperSolver):
    """The solver `regret-matching`. `RegretStepper` gives the method."""

    def _begin(self, start: Policy | None) -> Stepper:
        return RegretStepper(self._tables, start)
