from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from tyro.conf import Positional, arg

from mfg_agents import Result, load_run, registry
from mfg_agents.evaluation.bounds import scores_on_test_starts
from mfg_agents.problems import as_problem
from mfg_agents.problems.base import Problem
from mfg_agents.recipes.rebuilding import require_same_fingerprint, require_same_game, restore_part
from mfg_agents.recipes.recipe import build_part
from mfg_agents.runs.continuous_result import ContinuousResult
from mfg_agents.runs.crowd_result import CrowdResult
from mfg_agents.runs.folder import CHECKPOINT, as_folder
from mfg_agents.runs.storage import load_tree
from mfg_envs import ContinuousGame, Game
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.crowd import Crowd
from mfg_scripts.evaluating.continuous import ContinuousReport
from mfg_scripts.evaluating.crowds import print_bounds, print_deviator, print_live_returns, print_test_scores
from mfg_scripts.evaluating.tables import print_crowds, print_distance, print_exact, print_sampled
from mfg_scripts.options import Count, OwnCode, Pairs, default_is
from mfg_scripts.settings import read_pairs

_SKIPPABLE = ("true-flow", "sampled", "bounds", "deviator")
_AGENT_HELP = f"The agent that trains a fresh response: one of {', '.join(registry.names('agent'))}, or your own."


class _Options(NamedTuple):
    """The command's options, checked."""

    rounds: int
    episodes: int
    seed: int
    sizes: list[int]
    skipped: set[str]


def _require_same_episodes(folder: Path, problem: Problem) -> None:
    """A game with no tables is recognised by its seeded episodes."""
    stored = load_tree(folder / CHECKPOINT, only="fingerprint")
    require_same_fingerprint(folder, stored.get("fingerprint"), problem)


@dataclass
class Command:
    """Score a run's policy: exactly, from samples alone, and among finitely many players."""

    folder: Annotated[Positional[str], arg(metavar="RUN")]
    """The run's folder."""
    players: Annotated[tuple[int | float, ...], default_is("none", "[INT ...]")] = ()
    """Also play the policy in crowds of these sizes, and bound what one deviator gains in each."""
    game: OwnCode = None
    """If the game is your own code, name it again: MODULE:NAME or path/to/file.py:NAME."""
    agent: Annotated[str | None, arg(help=_AGENT_HELP), default_is("q-learning, or ppo on a continuous game")] = None
    agent_args: Pairs = ()
    """Its arguments."""
    rounds: Count = 10
    """The rounds that it trains for."""
    episodes: Count = 10_000
    """The episodes behind the sampled figures. In a continuous game, the players of each of eight crowds."""
    seed: Count = 0
    """The seed of the sampling."""
    skip: Annotated[tuple[str, ...], default_is("nothing", "[PART ...]")] = ()
    """Slow parts to leave out: any of true-flow, sampled, bounds and deviator."""

    def run(self) -> None:
        folder = as_folder(self.folder).absolute()
        result = load_run(folder)
        options = _Options(
            rounds=as_integer("rounds", self.rounds, 1),
            episodes=as_integer("episodes", self.episodes, 2),
            seed=as_integer("seed", self.seed, 0),
            sizes=[as_integer("n_players", size, 1) for size in self.players],
            skipped={match_name("part to skip", part, _SKIPPABLE) for part in self.skip},
        )
        discount = result.config["solver"]["arguments"].get("discount")
        problem = as_problem(restore_part("game", result.config, self.game), discount)
        if isinstance(result, ContinuousResult) != isinstance(problem.game, ContinuousGame):
            raise InputError(f"This is not the game of {folder}: only one of them is continuous. Name it as it was.")
        if isinstance(result, CrowdResult):
            self._of_many_starts(folder, problem.game, result, options)
        elif isinstance(result, ContinuousResult):
            self._of_continuous_game(folder, problem, result, options)
        elif isinstance(problem.game, Game):
            self._of_finite_game(folder, problem, result, options)
        else:
            self._of_simulator(folder, problem, result, options)

    def _fresh_agent(self, default: str, options: _Options) -> tuple[str, Any]:
        """Its name, and the agent. The default one may need an extra, so it is built only if it trains."""
        name = self.agent or default
        if "sampled" in options.skipped and not (self.agent or self.agent_args):
            return name, None
        return name, build_part("agent", name, read_pairs("--agent-args", self.agent_args), {})

    def _of_finite_game(self, folder: Path, problem: Problem, result: Result, options: _Options) -> None:
        game, (rounds, episodes, seed, sizes, skipped) = problem.game, options
        policy = problem.check_policy(result.policy, "The run's policy")
        name, agent = self._fresh_agent("q-learning", options)
        for size in sizes:
            Crowd(game, size)  # Refuses a size that the game cannot have, before any work.
        row = problem.measure(policy)
        require_same_game(folder, result.metrics, result.policy_round, row)
        print_exact(game, result, row)
        if game.scenarios.merges and "bounds" not in skipped:
            print_bounds(game, policy, seed)
        if "true-flow" not in skipped:
            print_distance(game, policy)
        if "sampled" not in skipped:
            flow = problem.check_flow(result.flow, "The run's flow")
            print_sampled(game, policy, flow, name, agent, rounds, episodes, seed)
        if sizes:
            print_crowds(game, policy, sizes, seed, row["return"])
            if "deviator" not in skipped:
                print_deviator(game, policy, sizes, seed)

    def _of_simulator(self, folder: Path, problem: Problem, result: Result, options: _Options) -> None:
        _require_same_episodes(folder, problem)
        policy = problem.check_policy(result.policy, "The run's policy")
        name, agent = self._fresh_agent("q-learning", options)
        if options.sizes:
            raise InputError("--players needs a game's model, and this run is on a simulator")
        if "sampled" not in options.skipped:
            flow = problem.check_flow(result.flow, "The run's flow")
            print_sampled(problem.game, policy, flow, name, agent, options.rounds, options.episodes, options.seed)

    def _of_continuous_game(self, folder: Path, problem: Problem, result: ContinuousResult, options: _Options) -> None:
        _require_same_episodes(folder, problem)
        problem.check_policy(result.policy, "The run's policy")
        name, agent = self._fresh_agent("ppo", options)
        report = ContinuousReport(problem.game, result, options.episodes, options.seed, options.sizes)
        trains = "sampled" not in options.skipped
        if trains:
            problem.require_supported(agent)
        report.print_scores()
        if trains:
            report.print_fresh_gain(name, agent, options.rounds)
        report.print_crowds()

    def _of_many_starts(self, folder: Path, game: object, result: CrowdResult, options: _Options) -> None:
        seed, sizes, skipped = options.seed, options.sizes, options.skipped
        if self.agent or self.agent_args:
            raise InputError("A policy that sees the crowd is scored by the model, so no agent trains. Drop --agent.")
        if not isinstance(game, Game) or (game.scenarios.n_nodes, game.n_states) != result.flow.shape[:2]:
            raise InputError(f"This is not the game of {folder}: it has other times or states. Name it as it was.")
        row = scores_on_test_starts(game, result)
        require_same_game(folder, result.metrics, result.policy_round, row)
        print_test_scores(result, row)
        if "bounds" not in skipped:
            print_bounds(game, result, seed)
        if sizes:
            print_live_returns(game, result, sizes, seed)
            if "deviator" not in skipped:
                print_deviator(game, result, sizes, seed)
