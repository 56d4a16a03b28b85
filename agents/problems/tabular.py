"""A finite game with a model: every score is exact."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity
from mfg_agents.estimators.exploitability import ExactScores
from mfg_agents.problems.base import statistic_column
from mfg_agents.problems.tables import TableProblem
from mfg_agents.protocols import Agent, Average, Density
from mfg_agents.responders.exact import ExactAgent
from mfg_envs import uniform_policy
from mfg_envs.arrays import Array, Flow, Policy, as_floats, read_only
from mfg_envs.diagnosis import GameWarning, unused_members
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.vector import MeanFieldVectorEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.merging import MERGE_TOLERANCE, merge_difference
from mfg_envs.finite.flows import flow_under, is_stationary
from mfg_envs.finite.masks import legal_actions
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.statistics import action_names_of, mean_over_nodes, statistics_of
from mfg_envs.game import Game

_UNIFORM_SHARE, _MOST_ROUNDS_SAVED = 1e-9, 1e9


class TabularProblem(TableProblem):
    """A crowd is the game frozen at a flow. The last ones are kept for whoever asks next."""

    kind = "a finite game"
    has_exploitability = True
    game: Game

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        for finding in unused_members(game):
            warnings.warn(finding, GameWarning, stacklevel=2)
        self._scores, self._initial = ExactScores(game), game.initial
        self._at_own_flow: tuple[Policy, FrozenMDP] | None = None
        self._at_average: tuple[Flow, FrozenMDP] | None = None
        # The values of the policy in `_at_own_flow`, once a result has asked for them.
        self._own_values: Array | None = None

    def at_own_flow(self, policy: Policy) -> FrozenMDP:
        """The game when everyone plays a valid policy. Each check and each change of an average gives a new view
        of the table, so the same view holds the same numbers.
        """
        if self._at_own_flow is None or self._at_own_flow[0] is not policy:
            self._at_own_flow = policy, FrozenMDP.at_own_flow(self.game, policy)
            self._own_values = None
        return self._at_own_flow[1]

    def _make_env(self, crowd: FrozenMDP, observation: str, num_envs: int | None, autoreset_mode: Any) -> Any:
        if num_envs is None:
            return MeanFieldEnv(self.game, crowd, observation)
        return MeanFieldVectorEnv(self.game, crowd, num_envs, observation, autoreset_mode=autoreset_mode)

    def inject(self, env: Any, crowd: FrozenMDP) -> None:
        env.set_mdp(crowd)

    def as_crowd(self, flow: Any) -> FrozenMDP:
        return flow if isinstance(flow, FrozenMDP) else FrozenMDP(self.game, self.check_flow(flow, "The crowd"))

    def estimate_flow(self, density: Density, env: Any, policy: Policy, seed: Callable[[], int]) -> Flow:
        if type(density) is ExactDensity:
            return env.mdp.flow_of(policy)  # type: ignore[no-any-return]
        return super().estimate_flow(density, env, policy, seed)

    def estimate_own_flow(self, flow_against: Callable[[Any, int], Flow], seed: int, start: Any = None) -> Flow:
        if start is None:
            start = flow_under(self.game, np.broadcast_to(self.game.initial, self.game.shape[:2]), self.first_policy())
        crowd = self.as_crowd(start)
        pass_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        if self.game.crowd_in_transitions:
            return self._iterate_flow(flow_against, pass_seed, crowd)
        return flow_against(crowd, pass_seed)

    def first_flow(self, policy: Policy, estimate: Callable[[Policy], Flow]) -> Flow:
        return self.own_flow(policy)

    def _require_same_start(self) -> None:
        if self.game.initial is not self._initial and not np.array_equal(self.game.initial, self._initial):
            raise InputError(
                "The game's initial was changed after its solver began to average flows. Make a new solver."
            )

    def default_agent(self) -> Agent:
        return ExactAgent()

    def default_density(self, agent: Agent | None) -> Density:
        return ExactDensity() if isinstance(agent, ExactAgent) else MonteCarloDensity()

    def require_supported(self, part: Agent | Density) -> None:
        """Every agent and density works on a game with a model."""

    def keep_support(self, average: Average) -> None:
        # An average of greedy policies alone can have a closed class, whose long run is not the averaged flow.
        if is_stationary(self.game):
            uniform = self.first_policy()
            average.add(uniform, self.own_flow(uniform), _UNIFORM_SHARE)

    def rounds_saved(self, policy: Policy) -> float:
        """Exploitability falls about as 1/j from the uniform policy's."""
        cold, warm = (self.at_own_flow(each).exploitability(each) for each in (self.first_policy(), policy))
        return min(max(cold / warm, 1.0), _MOST_ROUNDS_SAVED) if warm else _MOST_ROUNDS_SAVED

    def crowd_of(self, average: Average, density: Density) -> FrozenMDP:
        self._require_same_start()
        # With exact densities and transitions free of the crowd, the average flow is the average policy's own.
        # The game that is frozen to measure a round then serves the next.
        if type(density) is ExactDensity and not self.game.crowd_in_transitions:
            return self.at_own_flow(self.check_policy(average.policy, "The solver's policy"))
        if self._at_average is None or self._at_average[0] is not average.flow:
            self._at_average = average.flow, FrozenMDP(self.game, average.flow)
        return self._at_average[1]

    def measure(self, policy: Policy) -> dict[str, float]:
        return self._scores.measure(self.at_own_flow(policy), policy)

    def mean_statistics(self, policy: Policy) -> dict[str, float]:
        statistics, probability = statistics_of(self.game, self.own_flow(policy)), self.game.scenarios.probability
        return {statistic_column(name): mean_over_nodes(each, probability) for name, each in statistics.items()}

    def grade(self, response: Policy, crowd: FrozenMDP) -> tuple[float, float]:
        return crowd.gap(response), crowd.gap(uniform_policy(self.game))

    def score_values(self, values: Any, policy: Policy) -> dict[str, float]:
        table = as_floats("The agent's values", values)
        if table.shape != self.game.shape[:2]:
            raise InputError(f"The agent's values must have shape {self.game.shape[:2]}; got {table.shape}")
        return {"bellman_residual": self._scores.bellman_residual(self.at_own_flow(policy), table)}

    def caveats(self, policy: Policy) -> list[str]:
        if not self.game.scenarios.merges:
            return []
        difference, node = merge_difference(self.at_own_flow(policy), policy)
        if difference <= MERGE_TOLERANCE:
            return []
        return [
            f"Under this policy, paths that merge at time {self.game.scenarios.time[node]} leave different crowds: "
            f"one is {difference:.2f} in total variation from their mixture. The figures hold for the merged graph, "
            "which is another game than the tree. Keep more of the past in the summary, or bound the true figure "
            "with exploitability_bounds or `mfg evaluate`."
        ]

    def own_flow(self, policy: Policy) -> Flow:
        return self.at_own_flow(policy).flow

    def details(self, policy: Policy) -> dict[str, Any]:
        mdp = self.at_own_flow(policy)
        if self._own_values is None:
            self._own_values = read_only(mdp.values(policy).state)
        return {
            "values": self._own_values,
            "statistics": statistics_of(self.game, mdp.flow),
            "action_names": action_names_of(self.game),
            "action_mask": legal_actions(self.game),
            "stationary": is_stationary(self.game),
        }
