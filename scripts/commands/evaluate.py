from dataclasses import dataclass
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents import load_run, registry
from mfg_agents.runs.folder import as_folder
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import match_name
from mfg_scripts.evaluating import SKIPPABLE, Evaluation, print_report
from mfg_scripts.options import Count, OwnCode, Pairs, default_is, read_pairs

_AGENT_HELP = f"The agent that trains a fresh response: one of {', '.join(registry.names('agent'))}, or your own."
_AGENT_HELP += " If the policy is your own agent's code, name that agent again."


@dataclass
class Command:
    """Score a run's policy: exactly, from samples alone, and among finitely many players."""

    folder: Annotated[Positional[str], arg(metavar="RUN")]
    """The run's folder."""
    players: Annotated[tuple[int | float, ...], default_is("none", "[INT ...]")] = ()
    """Also play the policy in crowds of these sizes, and bound what one deviator gains in each."""
    game: OwnCode = None
    """If the game is your own code, name it again: MODULE:NAME or path/to/file.py:NAME."""
    solver: OwnCode = None
    """If the policy is a function of your own solver, name that solver again."""
    starts: OwnCode = None
    """If the policy is your own code and a function drew the run's starts, name that function again."""
    agent: Annotated[str | None, arg(help=_AGENT_HELP), default_is("q-learning, or ppo on a continuous game")] = None
    agent_args: Pairs = ()
    """Arguments of that agent, such as steps=1e5."""
    rounds: Count = 10
    """The number of rounds for which that agent trains."""
    episodes: Annotated[int | float | None, default_is("10,000, or a Gymnasium game's particles", "INT")] = None
    """The episodes behind the sampled figures. In a continuous game, the players of each of eight crowds."""
    seed: Count = 0
    """The seed of the sampling."""
    skip: Annotated[tuple[str, ...], default_is("nothing", "[PART ...]")] = ()
    """Slow parts to leave out: any of true-flow, sampled, bounds and deviator."""

    def run(self) -> None:
        folder = as_folder(self.folder).absolute()
        evaluation = Evaluation(
            folder,
            load_run(folder),
            named={"game": self.game, "solver": self.solver, "starts": self.starts},
            agent=self.agent,
            agent_args=read_pairs("--agent-args", self.agent_args),
            rounds=as_integer("rounds", self.rounds, 1),
            episodes=None if self.episodes is None else as_integer("episodes", self.episodes, 2),
            seed=as_integer("seed", self.seed, 0),
            sizes=[as_integer("n_players", size, 1) for size in self.players],
            skipped={match_name("part to skip", part, SKIPPABLE) for part in self.skip},
        )
        print_report(evaluation.sections())
