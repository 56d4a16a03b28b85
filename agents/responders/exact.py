"""The best response from the model."""

from mfg_agents.policies.tables import softmax
from mfg_envs._support.checks import as_number
from mfg_envs.arrays import Policy
from mfg_envs.envs.layers import AnyEnv, model_of
from mfg_envs.finite.soft import check_temperature


class ExactAgent:
    """The best response, computed from the game's model by dynamic programming.

    With the crowd frozen at a flow μ, one player faces a Markov decision process. Its optimal action values at node n,
    in state x and for action a solve Bellman's equation

        Q(n, x, a) = r(n, x, a, μ) + γ E[maxₐ' Q(n', x', a')]

    where the expectation is over the next node n' and the next state x'. The agent solves it by backward induction, or
    by policy iteration where there is no horizon. It samples nothing, so it needs a finite game and not a simulator.

    Args:
        temperature: at 0 the response is greedy, and splits evenly among the actions that tie. Above 0 it is in
            proportion to exp(Q / `temperature`) over the legal actions.

    Attributes:
        needs_tables: always True. Solvers refuse the agent wherever a policy is no table.

    References:
        Puterman (1994), *Markov Decision Processes: Discrete Stochastic Dynamic Programming*.
    """

    needs_tables = True

    def __init__(self, temperature: float = 0.0) -> None:
        self.temperature = as_number("temperature", temperature, 0)

    def best_response(self, env: AnyEnv, seed: int) -> Policy:
        """Solve the decision process of one player against the environment's flow.

        Args:
            env: an environment in which the crowd is frozen at a flow. It must come from a finite game.
            seed: ignored, since nothing is drawn.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions).

        Raises:
            ValueError: if the environment has no model.
        """
        mdp = model_of(env, "ExactAgent")
        check_temperature(mdp.game, self.temperature)
        return softmax(mdp.q_values(), self.temperature) if self.temperature else mdp.best_response()

    def state_dict(self) -> dict[str, object]:
        """Return an empty dict, since the agent carries nothing from round to round."""
        return {}

    def load_state_dict(self, state: dict[str, object]) -> None:
        """Restore nothing, since the agent has no state.

        Args:
            state: what `state_dict` returned.
        """
