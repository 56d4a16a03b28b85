"""The sections of `mfg evaluate`. Listing them checks the game and the options, so a mistake shows before any work."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfg_agents import Agent, Result, solve
from mfg_agents.evaluation import bounds, finite_crowds
from mfg_agents.evaluation.true_flow import distance_to, true_flow_of, true_flow_settings
from mfg_agents.policies.stored import OwnPolicy
from mfg_agents.problems import as_problem
from mfg_agents.problems.merged_paths import affordable_bounds
from mfg_agents.recipes.checks import require_same_fingerprint, require_same_game
from mfg_agents.recipes.recipe import build_part, stored_game
from mfg_agents.recipes.resume import restore_solver
from mfg_agents.runs.folder import CHECKPOINT
from mfg_agents.runs.storage import load_tree
from mfg_envs import Game, GameWarning, sample_flow, score_policy
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.particles import particle_count
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError
from mfg_envs.finite.crowd import LiveCrowd
from mfg_envs.finite.tables import is_stationary
from mfg_envs.score import Score
from mfg_scripts.run_report import MERGED_NOTE
from mfg_scripts.text import text_table

SKIPPABLE = ("true-flow", "sampled", "bounds", "deviator")
# One run is worth more work on its bounds than each run of a sweep.
_EFFORT = 5
_CROWDS, _EPISODES = 8, 10_000
_LOWER, _UPPER = "lower bound on exploitability", "upper bound on exploitability"
_INTERVALS = "95% confidence intervals"
_LABELS = {"tolls_paid": "tolls paid"}
_ESTIMATED_FLOW = "against an estimated flow, whose error the interval leaves out"
#: A line of a table, or with a bare text a note below it.
Line = Sequence[Score | str] | str


class Section(NamedTuple):
    title: str
    work: Callable[[], list[Line]]
    #: Its name for `--skip`, if it can be left out.
    part: str | None = None
    #: Whether a sampled score shows its 95% confidence interval, and not its standard error.
    has_intervals: bool = False

    def cell(self, entry: Score | str) -> str:
        if isinstance(entry, str):
            return entry
        if not entry.has_error:
            return entry.text(6)
        return entry.interval_text() if self.has_intervals else entry.text()


def print_report(sections: Sequence[Section]) -> None:
    for index, section in enumerate(sections):
        hint = f"; `--skip {section.part}` leaves this out" if section.part else ""
        print("\n" if index else "", section.title, hint, sep="", flush=True)
        lines = section.work()
        table = text_table([list(map(section.cell, line)) for line in lines if not isinstance(line, str)])
        for text in (*table.splitlines(), *(line for line in lines if isinstance(line, str))):
            print(f"  {text}", flush=True)


@dataclass
class Evaluation:
    """A stored run, and the command's checked options."""

    folder: Path
    result: Result
    #: The user's words for their own game, solver and starts.
    named: Mapping[str, str | None]
    agent: str | None
    agent_args: Mapping[str, object]
    rounds: int
    episodes: int | None
    seed: int
    sizes: Sequence[int]
    skipped: set[str]

    def sections(self) -> list[Section]:
        config = self.result.config
        if isinstance(self.result.policy, OwnPolicy):
            self._restore_policy()
        discount = config["solver"]["arguments"].get("discount")
        self._problem = as_problem(stored_game(config, self.named["game"]), discount)
        game = self._problem.game
        if (self.result.kind == "continuous") != isinstance(game, SampledGame):
            raise self._another_game("only one of them is continuous")
        self._episodes = self.episodes or (game.default_particles if isinstance(game, GymnasiumGame) else _EPISODES)
        of_kind = {"tables": self._of_table, "continuous": self._of_particles, "crowds": self._of_test_starts}
        return [each for each in of_kind[self.result.kind](game) if each.part not in self.skipped]

    def _restore_policy(self) -> None:
        """A policy that is the user's code comes from the run's solver, at its checkpoint."""
        config = self.result.config
        named = {**self.named, "agent": None}
        if config["agent"] is not None and config["agent"]["own_code"]:
            named["agent"] = self.agent
            if self.result.kind == "crowds":  # No fresh response is trained there.
                self.agent = None
        solver, _ = restore_solver(self.folder, config, named)
        self.result = replace(self.result, policy=solver.result(config).policy.actor)

    def _another_game(self, reason: str) -> InputError:
        return InputError(
            f"This is not the game of {self.folder}: {reason}. Give the same game and arguments as when the run began."
        )

    def _require_same_scores(self, row: Mapping[str, float]) -> None:
        result = self.result
        require_same_game(self.folder, result.metrics, result.policy_round, row, result.scoring)

    def _require_same_episodes(self) -> None:
        """A game with no tables is recognised by its seeded episodes."""
        stored = load_tree(self.folder / CHECKPOINT, only="fingerprint")
        require_same_fingerprint(self.folder, stored.get("fingerprint"), self._problem.fingerprint())
        self._problem.check_policy(self.result.policy, "The run's policy")

    def _fresh_response(
        self, title: str, default: str, train: Callable[[Agent], list[Line]], has_intervals: bool = False
    ) -> Iterator[Section]:
        """The default agent may need an extra, so it is built only if it trains."""
        if "sampled" in self.skipped and not (self.agent or self.agent_args):
            return
        name = self.agent or default
        agent = build_part("agent", name, self.agent_args)
        if "sampled" not in self.skipped:
            bounds.require_trainable(self._problem.game, agent)
        note = f"The bound tries a fresh {name} response. A better response may gain more."
        yield Section(title, lambda: [note, *train(agent)], "sampled", has_intervals)

    def _by_size(self, play: Callable[[int], Sequence[Score]]) -> list[Line]:
        """A line for each size of crowd, with the scores of `play(size)`."""
        return [(str(size), *play(size)) for size in self.sizes]

    # A policy that is a table

    def _of_table(self, game: object) -> Iterator[Section]:
        if not isinstance(game, Game):
            self._require_same_episodes()
            if self.sizes:
                raise InputError("--players needs a game's model, and this run is on a simulator")
            yield from self._sampled()
            return
        for size in self.sizes:
            LiveCrowd(game, size)  # Refuses a size that the game cannot have.
        policy = self._problem.check_policy(self.result.policy, "The run's policy")
        self._require_same_scores(row := self._problem.evaluate(policy).scores)
        exact: list[Line] = [
            (_LABELS.get(name) or name.replace("exploitability_", "exploitability of ", 1), Score(row[name]))
            for name in row
            if name != "value_change"
        ]
        notes = [MERGED_NOTE] if game.scenarios.merges else []
        if kind := self.result.scoring.game:
            notes.append(f"These figures are for the game itself. The run logs those of the {kind} game.")
        yield Section(f"Exact, for the policy of round {self.result.policy_round}", lambda: [*exact, *notes])
        if game.scenarios.merges:
            yield self._from_own_start(game)
        yield Section("Beside the equilibrium from `mfg solve`", lambda: self._distance(game), "true-flow")
        yield from self._sampled()

        def among_players() -> list[Line]:
            lines = self._by_size(lambda size: finite_crowds.play_with_players(game, policy, size, self.seed))
            header = ("players", "return", "distance to the limit's flow (total variation)")
            return [header, *lines, ("limit", f"{row['return']:.5g}", "0")]

        if self.sizes:
            yield Section(f"Finite crowds ({_INTERVALS})", among_players, has_intervals=True)
            yield self._deviator(game)

    def _distance(self, game: Game) -> list[Line]:
        try:
            with warnings.catch_warnings(action="ignore", category=GameWarning):  # Falling short has its own message.
                truth = true_flow_of(solve(game, max_sweeps=true_flow_settings(game)["max_sweeps"], sees_crowd=False))
            distance = f"{distance_to(truth, game, self.result.policy):.4g} (total variation)"
        except InputError as reason:
            distance = f"unknown. {reason}"
        return [("distance to the true flow", distance)]

    def _sampled(self) -> Iterator[Section]:
        game, policy = self._problem.game, self._problem.check_policy(self.result.policy, "The run's policy")
        flow = self._problem.check_flow(self.result.flow, "The run's flow")

        def train(agent: Agent) -> list[Line]:
            earned, gain = bounds.sampled_lower_bound(game, policy, flow, agent, self.rounds, self._episodes, self.seed)
            missed = "The sampled crowd misses moves too rare to be drawn, which the exact long run counts."
            notes = [missed] if is_stationary(game) else []
            return [(_LOWER, gain, _ESTIMATED_FLOW), ("return", earned, "likewise"), *notes]

        title = f"Sampled, as if there were no model ({self._episodes:,} episodes, {_INTERVALS})"
        return self._fresh_response(title, "q-learning", train, has_intervals=True)

    # A table, or a policy that sees the crowd

    def _from_own_start(self, game: Game) -> Section:
        noise = ", under the true common noise" if game.scenarios.merges else ""

        def work() -> list[Line]:
            (lower, upper), paths = affordable_bounds(game, self.result.policy, self.seed, _EFFORT)
            if paths is None:
                how = "exact: both bounds are the figure on the tree of all paths" if noise else "exact"
                return [("exploitability", f"{lower.text(6)} ({how})")]
            note = f"Both are estimates from {paths:,} paths, ± one standard error."
            return [(_LOWER, lower), (_UPPER, upper), note]

        return Section(f"From the game's own start{noise}", work, "bounds")

    def _deviator(self, game: Game) -> Section:
        def play(size: int) -> list[Score]:
            return [finite_crowds.deviator_gain(game, self.result.policy, size, self.seed)]

        def work() -> list[Line]:
            note = "The bound is the gain of one deviation, and is negative if that is worse than the policy."
            return [("players", "lower bound on its gain"), *self._by_size(play), note]

        return Section(f"One deviator among them ({_INTERVALS})", work, "deviator", has_intervals=True)

    # A policy that sees the crowd

    def _of_test_starts(self, game: object) -> Iterator[Section]:
        result = self.result
        if self.agent or self.agent_args:
            raise InputError("A policy that sees the crowd is scored by the model, so no agent trains. Drop --agent.")
        if not isinstance(game, Game) or (game.scenarios.n_nodes, game.n_states) != result.flow.shape[:2]:
            raise self._another_game("it has other times or states")
        row, test_scores = bounds.scores_on_test_starts(game, result)
        if result.scoring.is_bound:
            self._require_same_scores(row)
        elif not np.allclose(test_scores, result.test_scores, rtol=1e-4, atol=1e-5 * abs(row["return"])):
            raise self._another_game("the stored policy has other scores in it")
        if result.scoring.over_starts:
            yield self._test_scores(row)
        yield self._from_own_start(game)

        def play(size: int) -> list[Score]:
            return [finite_crowds.return_among(game, result.policy, size, self.seed)]

        if self.sizes:
            title = f"Finite crowds, in which the policy sees the players themselves ({_INTERVALS})"
            header = ("players", "return")
            yield Section(title, lambda: [header, *self._by_size(play)], has_intervals=True)
            yield self._deviator(game)

    def _test_scores(self, row: Mapping[str, float]) -> Section:
        result, scoring = self.result, self.result.scoring
        subject = f"for the policy of round {result.policy_round} from its {len(result.test_starts)} test starts"
        scores = scoring.scores(row)
        lines: list[Line]
        if scoring.is_bound:
            title = f"Sampled on paths of the true common noise, {subject} (± one standard error)"
            lines = [(f"{score.kind} on the mean exploitability", score) for score in scores]
        else:
            title = f"Exact, {subject}"
            lines = [("mean exploitability", scores[0]), ("worst exploitability", Score(row["exploitability_worst"]))]
            lines.append(("the mean, as a share of the uniform policy's", f"{row['relative_exploitability']:.3g}"))
        return Section(title, lambda: [*lines, ("mean return", Score(row["return"]))])

    # A continuous game, where every figure is sampled

    def _of_particles(self, game: object) -> Iterator[Section]:
        assert isinstance(game, SampledGame)
        self._require_same_episodes()
        policy, seed, particles, earned = self.result.policy, self.seed, particle_count(game, self._episodes), math.nan
        particle_count(game, max([2, *self.sizes]))  # Refuses a crowd that is too large.

        def score(response: object = None) -> list[Line]:
            nonlocal earned
            scores = score_policy(game, policy, particles, _CROWDS, seed, response)
            earned = Score(scores.earned, scores.earned_error, "estimate")
            gain = Score(scores.gain, scores.gain_error, "estimate" if scores.is_exact else "lower bound")
            first = ("exploitability" if scores.is_exact else _LOWER, gain)
            return [first, ("return", earned), *([MERGED_NOTE] if game.scenarios.merges else [])]

        def train(agent: Agent) -> list[Line]:
            return score(bounds.fresh_response(game, policy.strategy, agent, self.rounds, particles, seed))[:1]

        def among_players() -> list[Line]:
            flow = sample_flow(game, policy, particles, seed)
            play = partial(finite_crowds.play_with_particles, game, policy.strategy, flow)
            lines = self._by_size(lambda size: play(size, seed))
            header = ("players", "return", "distance to the limit's flow (Wasserstein, as a share of each axis)")
            return [header, *lines, ("limit (sampled)", f"{earned:.5g}", "0")]

        sample = "± one error, which includes the bias of a finite crowd"
        yield Section(f"Sampled, for the policy of round {self.result.policy_round} ({sample})", lambda: score())
        if self._problem.scoring.is_bound:
            title = f"With a fresh {self.agent or 'ppo'} response as one more deviation (± one error)"
            yield from self._fresh_response(title, "ppo", train)
        elif self.agent or self.agent_args:
            yield Section("No agent trains", lambda: ["This game gives its exact best response."])
        if self.sizes:
            yield Section(f"Finite crowds ({_INTERVALS})", among_players, has_intervals=True)
