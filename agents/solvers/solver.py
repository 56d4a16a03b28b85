"""What every solver shares: one round, its scores, and the result."""

import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.vector import AutoresetMode

from mfg_agents.policies.recurrent import StoredNetwork
from mfg_agents.problems import as_problem
from mfg_agents.problems.base import CountedEnv, EnvOptions, statistic_column
from mfg_agents.problems.merged_paths import true_exploitability
from mfg_agents.protocols import Density, State, require_method
from mfg_agents.runs.config import describe_run
from mfg_agents.runs.folder import RunFolder, Snapshot
from mfg_agents.runs.history import COUNTS, History
from mfg_agents.runs.loop import OnRound, Rounds, as_budget, as_failure, play_rounds
from mfg_agents.runs.progress import as_progress, watched
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_agents.solvers.grades import Grades
from mfg_agents.solvers.seeds import DENSITY, ENV, PARTS, Seeds, seed_env
from mfg_envs import GameWarning
from mfg_envs._support.arguments import inherited_parameters, parameters_of
from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.arrays import read_only
from mfg_envs.errors import InputError, import_extra
from mfg_envs.finite.statistics import mean_over_nodes, scalars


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
        iteration: the number of the round that is being played, or else of the last one. It starts at 0.
        finished: a subclass sets it to True to end the run, when further rounds would change nothing.
        is_self_play: a subclass whose crowd plays its agent's last response sets it to True, and the agent is told.
        history: the log of the rounds so far, from which a result takes its `metrics`.
        sources: how a command or a study named the parts that are the user's own code. It is empty otherwise.

    References:
        Perrin, Pérolat, Laurière, Geist, Elie and Pietquin (2020), *Fictitious Play for Mean Field Games: Continuous
        Time Analysis and Applications*.
    """

    # Whatever the manual does not name starts with an underscore, so that no subclass's own attribute collides.

    policy: Any
    finished = is_self_play = False
    _flow: object = None
    _has_agent = _agent_samples = _is_playing = False
    _needs_torch = True

    def __init__(
        self,
        game: object,
        seed: int = 0,
        *,
        starts: object = None,
        observation: str = "index",
        discount: float | None = None,
    ) -> None:
        self._base_arguments = {"starts": starts, "observation": observation, "discount": discount}
        self._problem = as_problem(game, discount, starts, seed, observation)
        self.game: Any = self._problem.game
        self.seed = self._problem.seed = as_integer("seed", seed, 0)
        self.iteration = 0
        self.history = History()
        self.sources: Json = {}
        self._seeds, self._grades = Seeds(), Grades()
        self._own_columns = {"seconds", *COUNTS}
        # The last measured policy as the subclass gave it, and as it was checked.
        self._logged_policy: object = None
        self._measured: object = None
        self._last_flow: object = None
        # A measured function, the copy that a result holds in its place, and the copy's scores.
        self._last_copy: tuple[object, object, dict[str, float]] = (None, None, {})
        # An agent's response since then.
        self._last_response: object = None
        # The rounds that the agent had trained before this solver got it.
        self._head_start = 0

    @abstractmethod
    def play_round(self) -> None:
        """Play round `self.iteration`, and update `self.policy`. `run` calls it, and every subclass defines it."""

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
        self._flow = self._problem.check_flow(flow, "The solver's flow")

    @cached_property
    def observation_space(self) -> Space[Any]:
        """The space of one observation, as a policy that is a function gets them."""
        return self._problem.spaces()[0]

    @cached_property
    def action_space(self) -> Space[Any]:
        """The space of one action."""
        return self._problem.spaces()[1]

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
        problem, num_envs = self._problem, as_integer("num_envs", num_envs, 1)
        if density is None:
            density = problem.default_density(None if players is None else as_integer("players", players, 2))
        elif players is not None:
            raise InputError("players sizes the default density. Give players or a density, and not both.")
        require_method("density", density, "estimate")
        problem.require_supported(density)
        problem.steps.watch("density_steps")
        crowd = problem.crowd_of(problem.check_policy(policy, "The crowd's policy"), density, self._draw_seed(DENSITY))
        envs = CountedEnv(problem, "env_steps", EnvOptions(problem.observation, num_envs, autoreset_mode)).at(crowd)
        seed_env(envs, self._draw_seed(ENV))
        return envs

    def metrics(self) -> Mapping[str, float]:
        """Return more numbers to log after each round, by name. By default there are none."""
        return {}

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
        return self._seeds.get(self.seed, self.iteration, as_integer("part", part, 0, PARTS - 1))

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
        has_bar = as_progress(progress)
        self._note_used_agent()
        last = self.iteration + as_integer("iterations", iterations, 0)
        config = self.describe(last, target, checkpoint_seconds) | as_budget(budget)
        folder = None if out is None else RunFolder.unused(out, self.history)
        if self._needs_torch and self._problem.kind != "tables":
            import_extra("torch", "deep")  # Now, and not when the result's network is fitted.
        # Round 0 comes before the folder, so that a faulty game leaves nothing behind.
        if len(self.history) <= self.iteration:
            try:
                self._record(time.perf_counter())
            except SystemExit as stop:
                raise as_failure(stop) from stop
        if folder is None:
            return self._play(config, None, on_round, has_bar)
        with folder.created(config, self._snapshot(config), self._problem.fingerprint()):
            return self._play(config, folder, on_round, has_bar)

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
        if target is not None and self._problem.scoring.is_bound:
            raise InputError("target needs exact exploitability, and this game gives only a lower bound")
        config = describe_run(self._problem, self._parts(), self.seed, self.sources)
        if self._head_start:
            config["agent"]["rounds_trained"] = self._head_start
        return {
            **config,
            "iterations": iterations,
            "target": None if target is None else as_number("target", target, 0),
            "checkpoint_seconds": as_number("checkpoint_seconds", checkpoint_seconds, 0),
        }

    def measure(self) -> dict[str, float]:
        """Score the current policy. `run` calls it after each round.

        Returns:
            Numbers by name: `exploitability` or bounds on it, `return` where there is a model, and how far the policy's
            flow and values have moved since the last call.
        """
        self._logged_policy = self._current_policy()
        self._measured = self._problem.check_policy(self._logged_policy, "The solver's policy")
        response, self._last_response = self._last_response, None
        row = self._problem.measure(self._measured, response)
        flow, last_flow = self.flow, self._last_flow
        row["flow_change"] = 0.0 if last_flow is None else self._problem.flow_distance(flow, last_flow)
        self._last_flow = flow
        return row

    def result(self, config: Json, copy: bool = True) -> Result:
        """Collect the current policy, its flows and the metrics so far.

        Args:
            config: the settings for the result to hold, as `describe` gives them.
            copy: whether to copy the arrays. Otherwise they are read-only, and later rounds may change them.

        Returns:
            The result, as `run` returns it.
        """
        problem, policy = self._problem, self._valid_policy()
        if self._last_copy[0] is not policy:
            fitted = problem.fitted_copy(policy)
            self._last_copy = (policy, policy, {}) if fitted is None else (policy, fitted, problem.measure(fitted))
        _, policy, copy_scores = self._last_copy
        own_flow, details = problem.own_flow(policy) if problem.has_model else None, problem.details(policy)
        flow = own_flow if copy_scores and self._flow is None else self.flow
        # Networks, particles and `own_flow` never change, so they need no copy.
        keep = np.array if copy else read_only
        policy, flow = (keep(each) if isinstance(each, np.ndarray) else each for each in (policy, flow))
        return Result(
            policy, flow, self.history.arrays(), config, self.iteration, problem.game.scenarios, problem.grid,
            problem.populations, own_flow, scoring=problem.scoring, copy_scores=dict(copy_scores), **details,
        )  # fmt: skip

    def _resolved_arguments(self, game: object) -> dict[str, object]:
        """The arguments that a subclass only passes on to this class, and so keeps in no attribute."""
        kind = type(self)
        own = [each for each in kind.__mro__ if "__init__" in vars(each) and each is not Solver]
        declared = {name for each in own for name in parameters_of(each) if name != "starts" or hasattr(self, name)}
        passed_on = inherited_parameters(kind).keys() - declared
        return {name: value for name, value in self._base_arguments.items() if name in passed_on}

    def _current_policy(self) -> object:
        return self.policy

    def _measured_policy(self) -> Any:
        """The policy of the last round that was measured, checked."""
        return self._valid_policy() if self._measured is None else self._measured

    def _valid_policy(self) -> Any:
        """The current policy, checked. While it is the one last measured, the game frozen for that serves again."""
        policy = self._current_policy()
        if policy is self._logged_policy and self._measured is not None:
            return self._measured
        return self._problem.check_policy(policy, "The solver's policy")

    def _current_flow(self) -> object:
        if self._is_playing and self.iteration > 1 and self._problem.has_model:
            self._problem.steps.add("exact_flows", 1)
        return self._problem.own_flow(self._measured_policy())

    def _sampled_scores(self) -> dict[str, float]:
        return self._problem.sampled_scores(self._measured_policy())

    def _caveats(self) -> list[str]:
        """What a user must know before trusting the result."""
        return self._problem.caveats(self._measured_policy(), self.history.row(-1))

    def _draw_seed(self, part: int) -> int:
        return self._seeds.draw(self.seed, self.iteration, part)

    def _parts(self) -> dict[str, object]:
        agent, density = (getattr(self, kind, None) for kind in ("agent", "density"))
        return {"solver": self, "agent": agent, "density": density if hasattr(density, "estimate") else None}

    def _note_used_agent(self) -> None:
        agent = getattr(self, "agent", None)
        rounds = getattr(agent, "rounds_trained", 0)
        if not len(self.history) and type(rounds) is int and rounds > 0:
            self._head_start = rounds
            warnings.warn(
                f"This {type(agent).__name__} has already trained for {rounds} round(s), so the run's numbers are not "
                "those of a fresh one. Make a new agent for each solver.",
                stacklevel=3,
            )

    def _snapshot(self, config: Json) -> Snapshot:
        return Snapshot(self.result(config, copy=False), self.history, self.state_dict(), self._problem.last_flow)

    def _play(self, config: Json, folder: RunFolder | None, on_round: OnRound | None, has_bar: bool) -> Result:
        rounds = Rounds(
            self.history,
            lambda: self._next_round(has_budget="budget" in config),
            is_finished=lambda: self.finished,
            snapshot=lambda: self._snapshot(config),
            last_result=lambda: self._last_sound_result(config),
        )
        with watched(has_bar, config["iterations"], self._problem.scoring, on_round) as report:
            play_rounds(rounds, config, folder, report)
        for caveat in self._caveats():
            warnings.warn(caveat, GameWarning, stacklevel=3)
        result = self.result(config)
        if (bounds := true_exploitability(self.game, result.policy, self.seed)) is not None:
            result = replace(result, true_exploitability=bounds)
            if folder is not None:
                folder.save_result(result)
        return result

    def _next_round(self, has_budget: bool) -> dict[str, float]:
        started = time.perf_counter()
        self.iteration += 1
        self._is_playing = True
        try:
            self.play_round()
        except BaseException:
            self.iteration -= 1
            self._seeds.forget_draws()
            raise
        finally:
            self._is_playing = False
        row = self._record(started)
        if has_budget and not row["env_steps"] and self._may_sample_unseen():
            raise InputError(
                f"A budget cannot stop {type(self).__name__}, since none of its steps were counted. Take its "
                "environments from make_envs or a Responder, and an agent's from env_factory, or log the steps as "
                "the metric env_steps. Give a solver or an agent that reads the model the attribute uses_model = True."
            )
        return row

    def _may_sample_unseen(self) -> bool:
        """Whether its rounds or its agent are the user's own code, which could make environments that no one counts."""
        is_built_in = type(self).play_round.__module__.startswith("mfg_agents.")
        return self._agent_samples or not (is_built_in or self._has_agent or getattr(self, "uses_model", False))

    def _last_sound_result(self, config: Json) -> Result | None:
        """After a failure: the result, if the policy is still that of the last round in the history."""
        is_logged = len(self.history) > self.iteration and self._current_policy() is self._logged_policy
        # The failed round may have changed a function in place, so it is too late to copy one.
        is_kept = isinstance(self._measured, np.ndarray | StoredNetwork) or self._last_copy[0] is self._measured
        return self.result(config, copy=False) if is_logged and is_kept else None

    def _record(self, started: float) -> dict[str, float]:
        row = {"iteration": self.iteration, **self.measure()}
        self._own_columns.update(row)
        more: dict[str, float] = {}
        try:
            statistics = {}
            for name, each in scalars(self._problem.statistics(self._measured_policy())).items():
                column = f"statistic_{name}" if name in row else statistic_column(name)
                statistics[column] = mean_over_nodes(each, self.game.scenarios.probability)
            row |= statistics | self._sampled_scores()
            given = dict(self.metrics())
            if taken := (given.keys() & self._own_columns) - set(COUNTS[1:]):
                raise InputError(f"The metric {taken.pop()!r} is the solver's own: give yours another name")
            more = {f"agent_{name}" if name in statistics else name: value for name, value in given.items()}
        finally:  # The round is played and measured, whatever became of the other metrics.
            seconds = time.perf_counter() - started + self.history.last("seconds")
            totals = self._problem.steps.totals()
            # A solver may report steps that nothing has counted, but never fewer than were counted.
            more |= {name: n for name, n in totals.items() if isinstance(own := more.get(name), Real) and own < n}
            row |= {**totals, **self._grades.close_round(), **more, "seconds": seconds}
            self.history.append(row)
        return row
