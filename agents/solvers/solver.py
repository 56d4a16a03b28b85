"""What every solver shares: a policy, a round that improves it, and the state between rounds."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.vector import AutoresetMode

from mfg_agents.policies.stored import StoredNetwork
from mfg_agents.problems import as_problem
from mfg_agents.problems.base import CountedEnv, EnvOptions, Evaluation
from mfg_agents.problems.ledger import DENSITY, PARTS
from mfg_agents.protocols import Density, OnRound, State, require_method
from mfg_agents.runs.config import as_budget, describe_run
from mfg_agents.runs.history import History
from mfg_agents.runs.result import Result
from mfg_agents.runs.run import Run
from mfg_agents.runs.storage import Json
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import read_only
from mfg_envs.errors import InputError


class Solver(ABC):
    """The base class of every solver. It runs rounds, scores each, and keeps logs and checkpoints.

    After each round it measures the exploitability of the policy π. With μ the flow when everyone plays π, and J(π', μ)
    the expected return of one player who plays π' against that flow, it is

        φ(π) = max over π' of J(π', μ) − J(π, μ)

    It is 0 exactly at a Nash equilibrium. A subclass sets `self.policy` in its constructor, and updates it in
    `play_round`. It keeps each argument of its constructor in an attribute of the same name, from which a run records
    it. To be resumable, it also defines `state_dict` and `load_state_dict`. It learns from `make_envs`, from an agent
    through a `Responder`, or from the game's model.

    Args:
        game: a finite game, a continuous game, or a function that makes a simulator.
        seed: the seed of the whole run.
        starts: the initial distributions of a finite game that one policy must serve, as in `FictitiousPlay`. None
            solves the game from its own start.
        observation: what a policy that is a function sees, and what `make_envs` shows, as in `make_env`. With `starts`,
            "index" and "features" mean "crowd".
        discount: a simulator's discount, by default 1. A game has its own.

    Attributes:
        policy: the current policy: a table in shape (nodes, states, actions), or a function from a batch of
            observations to probabilities, or to actions in the game's units. A function with a parameter `action_masks`
            gets the legal actions of a game that has a mask. On a continuous game, one with a parameter `rng` gets a
            NumPy generator to draw its actions with.
        observation_space: the space of one observation, as a policy that is a function gets them.
        action_space: the space of one action.
        finished: a subclass sets it to True to end the run, when further rounds would change nothing.
        is_self_play: a subclass whose crowd plays its agent's last response sets it to True, and the agent is told.
        history: the log of the rounds so far, from which a result takes its `metrics`.
        uses_model: a subclass that reads the game's model sets it to True.
        problem: the game as every solver sees it, whatever its kind. It checks and evaluates policies.
        ledger: the run's seeds and its counts of steps.
        evaluation: the scores, own flow and statistics of the policy that was measured last. It is None before that.
        sources: how a command or a study named the parts that are the user's own code. It is empty otherwise.

    References:
        Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play for Mean Field Games: Continuous
        Time Analysis and Applications*.
    """

    policy: Any
    finished = uses_model = is_self_play = False
    _flow: object = None

    def __init__(
        self,
        game: object,
        seed: int = 0,
        *,
        starts: object = None,
        observation: str = "index",
        discount: float | None = None,
    ) -> None:
        self.problem = as_problem(game, discount, starts, seed, observation)
        self.game: Any = self.problem.game
        self.ledger = self.problem.ledger
        self.seed = self.ledger.seed = as_integer("seed", seed, 0)
        self.history = History()
        self.sources: Json = {}
        self.evaluation: Evaluation | None = None
        # The policy of that evaluation as the subclass gave it, and the flow that was reported with it.
        self._measured_policy: object = None
        self._measured_flow: object = None
        # A run records these from the attributes, also for a subclass that only passes them on.
        for name, value in {"starts": starts, "observation": observation, "discount": discount}.items():
            if not hasattr(self, name):
                setattr(self, name, value)

    @abstractmethod
    def play_round(self) -> None:
        """Play round `self.iteration`, and update `self.policy`. `run` calls it, and every subclass defines it."""

    @property
    def iteration(self) -> int:
        """The number of the round that is being played, or else of the last one. It starts at 0."""
        return self.ledger.round

    @iteration.setter
    def iteration(self, iteration: int) -> None:
        self.ledger.round = iteration

    @property
    def flow(self) -> Any:
        """The flow that results report, in shape (nodes, states) or (nodes, states, actions).

        By default it is the own flow of the policy that was measured last, and for fictitious play the average flow. A
        subclass may assign another. That own flow is a measure and costs no steps, so a round after the first that
        reads it is logged in `exact_flows`.
        """
        return self._current_flow() if self._flow is None else self._flow

    @flow.setter
    def flow(self, flow: object) -> None:
        self._flow = self.problem.check_flow(flow, "The solver's flow")

    @cached_property
    def observation_space(self) -> Space[Any]:
        """The space of one observation, as a policy that is a function gets them."""
        return self.problem.spaces()[0]

    @cached_property
    def action_space(self) -> Space[Any]:
        """The space of one action."""
        return self.problem.spaces()[1]

    def make_envs(
        self,
        policy: object,
        num_envs: int = 64,
        *,
        players: int | None = None,
        density: Density | None = None,
        autoreset_mode: AutoresetMode | str = "NextStep",
    ) -> Any:
        """Make a vector environment of players in the crowd that a policy makes. It is seeded from the run's seed.

        The crowd is sampled, and those steps are logged as `density_steps`. A sampled table holds one more player,
        spread evenly, so that no state is empty by chance. Every step in the environment, or in a copy of it, is
        logged as `env_steps`. With `starts` each episode draws a start, and its crowd moves exactly.

        Args:
            policy: what everyone else plays, in any form that `self.policy` may have.
            num_envs: the number of episodes that run side by side.
            players: the size of the sample. By default it is that of `MonteCarloDensity` or `ParticleDensity`.
            density: an estimator in place of those. `ExactDensity()` takes a finite game's flow from its model, and the
                run logs in `exact_flows` how often it did.
            autoreset_mode: when a finished episode restarts, as in `make_vec_env`.

        Returns:
            A new Gymnasium vector environment, with the solver's kind of observation.

        Raises:
            ValueError: if `policy` is not one of the game, or `density` cannot work on it.
        """
        problem, num_envs = self.problem, as_integer("num_envs", num_envs, 1)
        if density is None:
            density = problem.default_density(None if players is None else as_integer("players", players, 2))
        elif players is not None:
            raise InputError(
                "players is the sample size of the default density estimator. Give players or a density, and not both."
            )
        require_method("density", density, "estimate")
        problem.require_supported(density)
        self.ledger.counter("density_steps")
        policy = problem.check_policy(policy, "The crowd's policy")
        crowd = problem.crowd_of(policy, density, self.ledger.draw_seed(DENSITY))
        envs = CountedEnv(problem, "env_steps", EnvOptions(problem.observation, num_envs, autoreset_mode)).at(crowd)
        self.ledger.seed_env(envs)
        return envs

    def metrics(self) -> Mapping[str, float]:
        """Return more numbers to log after each round, by name. By default there are none."""
        return {}

    def caveats(self) -> list[str]:
        """Return what a user must know before trusting the result. A run ends with a warning for each."""
        return [] if self.evaluation is None else self.problem.caveats(self.evaluation)

    def state_dict(self) -> State | None:
        """Return all that the next round needs, for a checkpoint.

        Returns:
            A dict that may hold dicts, lists, tuples, numbers, strings, bytes, NumPy arrays and torch tensors. The
            default is None, which means that the solver's runs can be opened but not resumed.
        """
        return None

    def load_state_dict(self, state: State) -> None:
        """Restore the solver from a checkpoint. `resume_run` calls it, after it has set `iteration`.

        Args:
            state: what `state_dict` returned.

        Raises:
            ValueError: if the subclass does not define this method.
        """
        raise InputError(f"{type(self).__name__} has no load_state_dict, so it cannot be resumed")

    def round_seed(self, part: int = 0) -> int:
        """Give a seed for this round. A solver that draws from nothing else resumes exactly.

        Args:
            part: which of the round's eight seeds, from 0 to 7.

        Returns:
            A number below 2³² that depends only on the run's seed, the round and `part`.
        """
        return self.ledger.round_seed(as_integer("part", part, 0, PARTS - 1))

    def run(
        self,
        iterations: int,
        out: str | os.PathLike[str] | None = None,
        *,
        target: float | None = None,
        on_round: OnRound | None = None,
        checkpoint_seconds: float = 30.0,
        budget: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Play more rounds, and return the result. A second call goes on from where the first stopped.

        Args:
            iterations: how many more rounds to play at most.
            out: a folder for the run's settings, logs, checkpoint and result: a new one, or one that this solver wrote
                in an earlier call. None writes nothing.
            target: stop once exploitability is at most this.
            on_round: a function that is called with each round's metrics, as a dict.
            checkpoint_seconds: the time between two checkpoints.
            budget: stop after the round in which `env_steps`, the learner's steps in all, reach this number.
            progress: whether to show a progress bar. None shows one in a Jupyter kernel, and nowhere else.

        Returns:
            The policy and the flow of the last round, and the metrics of every round from 0.

        Raises:
            ValueError: if `out` holds another run, or there is a `target` and the game gives only a bound on
                exploitability.
        """
        rounds = getattr(getattr(self, "agent", None), "rounds_trained", 0)
        if not self.history and type(rounds) is int and rounds > 0:
            self.ledger.earlier_rounds = rounds
            warnings.warn(
                f"The agent has already trained for {rounds} round(s), so the run's numbers are not those of a fresh "
                "one. Make a new agent for each solver.",
                stacklevel=2,
            )
        last = self.iteration + as_integer("iterations", iterations, 0)
        config = self.describe(last, target, checkpoint_seconds) | as_budget(budget)
        return Run(self, config, on_round, progress).start(out)

    def describe(self, iterations: int, target: float | None, checkpoint_seconds: float) -> Json:
        """Give the settings that a run records.

        Args:
            iterations: the run's last round, counted from its start.
            target: the exploitability to stop at, or None.
            checkpoint_seconds: the time between two checkpoints.

        Returns:
            The contents of `config.json`: these three, the seed, the packages' versions, and the name and the arguments
            of the game, the solver, the agent and the density estimator.
        """
        return describe_run(self, iterations, target, checkpoint_seconds)

    def measure(self) -> dict[str, float]:
        """Score the current policy. `run` calls it after each round.

        Returns:
            Numbers by name: `exploitability` or bounds on it, `return` where there is a model, and how far the policy's
            flow and values have moved since the last call.
        """
        given, response = self._current_policy(), self.ledger.last_response
        policy, self.ledger.last_response = self.problem.check_policy(given, "The solver's policy"), None
        self.evaluation, self._measured_policy = self.problem.evaluate(policy, response, self.evaluation), given
        before, self._measured_flow = self._measured_flow, self.flow
        change = 0.0 if before is None else self.problem.flow_distance(self._measured_flow, before)
        return self.evaluation.scores | {"flow_change": change}

    def is_measured(self) -> bool:
        """Say whether `evaluation` is sure to describe the current policy. A function may have changed in place."""
        is_fixed = self.evaluation is not None and isinstance(self.evaluation.policy, np.ndarray | StoredNetwork)
        return is_fixed and self._current_policy() is self._measured_policy

    def result(self, config: Json, copy: bool = True) -> Result:
        """Collect the current policy, its flows and the metrics so far.

        Args:
            config: the settings for the result to hold, as `describe` gives them.
            copy: whether to copy the arrays. Otherwise they are read-only, and later rounds may change them.

        Returns:
            The result, as `run` returns it.
        """
        problem, evaluation = self.problem, self.evaluation
        if evaluation is None or self._current_policy() is not self._measured_policy:
            evaluation = problem.evaluate(self._valid_policy())
        # Networks, particles and the own flow never change, so they need no copy.
        keep = np.array if copy else read_only
        policy, flow = (
            keep(each) if isinstance(each, np.ndarray) else each
            for each in (problem.for_result(evaluation.policy), self.flow)
        )
        return Result(
            policy,
            flow,
            self.history.arrays(),
            config,
            self.iteration,
            problem.game.scenarios,
            problem.grid,
            problem.populations,
            evaluation.flow if problem.has_model else None,
            scoring=problem.scoring,
            **problem.details(evaluation),
        )

    def _current_policy(self) -> object:
        """`policy`, for a subclass whose public attribute costs a copy."""
        return self.policy

    def _valid_policy(self) -> Any:
        """The current policy, checked. While it is the one last measured, the game frozen for that serves again."""
        if self.evaluation is not None and self._current_policy() is self._measured_policy:
            return self.evaluation.policy
        return self.problem.check_policy(self._current_policy(), "The solver's policy")

    def _current_flow(self) -> object:
        if self.ledger.is_playing and self.iteration > 1 and self.problem.has_model:
            self.ledger.counter("exact_flows").add(1)
        return self.problem.own_flow(self._valid_policy()) if self.evaluation is None else self.evaluation.flow
