"""The finished runs of one experiment, and what claims and figures both derive from them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mfg_agents import Result
from mfg_agents.recipes.rebuilding import restore_part
from mfg_envs import population_flow
from mfg_envs.arrays import Array, Flow
from mfg_envs.finite.tables import fixed_dynamics
from mfg_scripts.paper.experiments import EXACT, MODEL_FREE

LONG_RUN_STEPS = 300


class Evidence:
    def __init__(self, results: Mapping[str, Result]) -> None:
        self.results = results
        self.game: Any = restore_part("game", results[EXACT].config)
        self.methods = [label for label in (EXACT, MODEL_FREE) if label in results]

    @cached_property
    def flows(self) -> dict[str, Flow]:
        """Each method's policy's own flow, so that no estimate flatters a model-free run."""
        return {label: population_flow(self.game, self.results[label].policy) for label in self.methods}

    @cached_property
    def closed_form(self) -> Flow:
        return population_flow(self.game, self.game.closed_form_policy())

    @cached_property
    def long_run(self) -> dict[str, Array]:
        """μ₀ᵀ P³⁰⁰ under each method's policy, in a game with no horizon."""
        dense = fixed_dynamics(self.game).transition(0).to_dense()
        chains = {label: np.einsum("xa,xay->xy", self.results[label].policy[0], dense) for label in self.methods}
        return {label: self.game.initial @ np.linalg.matrix_power(p, LONG_RUN_STEPS) for label, p in chains.items()}
