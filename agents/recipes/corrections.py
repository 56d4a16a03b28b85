"""Stored runs that a corrected result or a changed default touches. They resume, if need be with a warning."""

import warnings
from typing import Any

import numpy as np

from mfg_agents.problems import as_problem
from mfg_agents.problems.tables import TabularProblem
from mfg_agents.recipes.rebuilding import restore_part
from mfg_agents.runs.config import describe_part
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.arguments import earlier_behaviour


def _had_settings_without_effect(agent: dict[str, Any]) -> bool:
    arguments = agent.get("arguments", {}) if agent.get("class") == "SB3Agent" else {}
    network = arguments.get("policy_kwargs") or {}
    chooses_optimiser = arguments.get("algorithm") == "QRDQN" or arguments.get("use_rms_prop")
    lost_settings = chooses_optimiser and "optimizer_kwargs" in network and "optimizer_class" not in network
    return bool(lost_settings or arguments.get("algorithm") == "ARS")


def warn_of_corrections(config: dict[str, Any], solver: Solver) -> bool:
    """Warn if the release that stored this run was wrong on its game. Returns whether its logged scores were too."""
    problem = solver._problem
    if config.get("corrections", 0) >= 1:
        return False
    if _had_settings_without_effect(config["agent"] or {}):
        warnings.warn(
            "This run was stored by a release that dropped its optimiser's settings or its weights between rounds. "
            "They now take effect, so its next rounds differ from those that it would have played.",
            stacklevel=2,
        )
    if not isinstance(problem, TabularProblem):
        return False
    # Ties decide the exact agent's responses, and with no horizon the optimal values too.
    scores_depend_on_ties = problem.game.horizon is None
    if not scores_depend_on_ties and (config["agent"] or {}).get("class") != "ExactAgent":
        return False
    mdp = problem.at_own_flow(solver._valid_policy())
    q = mdp.q_values()
    # Such a run took actions this close to the best as ties, in every state alike.
    tied_then = q >= q.max(axis=2, keepdims=True) - max(1e-9, 1e-13 * float(np.abs(q).max()))
    if not (tied_then != (mdp.best_response() > 0))[mdp.state_flow > 0].any():
        return False
    warnings.warn(
        "This run was stored by a release that took some unequal actions of this game as ties. Its next rounds are "
        "correct, and so differ from those that it would have played.",
        stacklevel=2,
    )
    return scores_depend_on_ties


def as_it_was_released(config: dict[str, Any], agent: object, game: object) -> object:
    """The agent to resume with, in place of an object that a program written for an earlier release passes.

    Its defaults may have changed since, and the run goes on with those that it began with.
    """
    stored = config["agent"]
    if "corrections" in config or stored["class"] != type(agent).__name__:
        return agent
    for name, value in earlier_behaviour(type(agent)).items():
        if name not in stored["arguments"] and hasattr(agent, name):
            setattr(agent, name, value)
    now = describe_part("agent", agent, as_problem(game, config["solver"]["arguments"].get("discount")).game, {})
    differing = [name for name, value in stored["arguments"].items() if now["arguments"].get(name) != value]
    if not differing or stored["own_code"] or now["own_code"]:
        return agent
    warnings.warn(f"This run's agent had other values of {', '.join(differing)}, and keeps them.", stacklevel=2)
    return restore_part("agent", config)
