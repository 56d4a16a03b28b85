"""The built-in agents, densities and solvers. Help texts, recipes, stored runs and the contract test read this."""

import importlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple


class BuiltIn(NamedTuple):
    """`source` is MODULE:CLASS within this package. A short name such as `ppo` implies some `arguments`."""

    source: str
    arguments: Mapping[str, str] = MappingProxyType({})

    def load(self) -> Any:
        module, _, name = self.source.partition(":")
        return getattr(importlib.import_module(f"mfg_agents.{module}"), name)


#: By kind, and by the name in `config.json` and on the command line.
BUILT_IN: dict[str, dict[str, BuiltIn]] = {
    "agent": {
        "exact": BuiltIn("responders.exact:ExactAgent"),
        "random": BuiltIn("responders.uniform:RandomAgent"),
        "q-learning": BuiltIn("responders.q_learning.agent:QLearningAgent"),
        "dyna": BuiltIn("responders.dyna.agent:DynaAgent"),
        "sb3": BuiltIn("responders.sb3.agent:SB3Agent"),
        "dqn": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "DQN"}),
        "ppo": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "PPO"}),
        "maskable-ppo": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "MaskablePPO"}),
        "a2c": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "A2C"}),
        "sac": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "SAC"}),
        "td3": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "TD3"}),
        "qrdqn": BuiltIn("responders.sb3.agent:SB3Agent", {"algorithm": "QRDQN"}),
    },
    "density": {
        "exact": BuiltIn("estimators.densities:ExactDensity"),
        "monte-carlo": BuiltIn("estimators.densities:MonteCarloDensity"),
        "particles": BuiltIn("estimators.densities:ParticleDensity"),
    },
    "solver": {
        "fictitious-play": BuiltIn("solvers.fictitious_play:FictitiousPlay"),
        "mirror-descent": BuiltIn("solvers.mirror_descent:MirrorDescent"),
        "deep-mirror-descent": BuiltIn("solvers.deep_mirror_descent:DeepMirrorDescent"),
        "learned-model": BuiltIn("solvers.learned_model:LearnedModel"),
        "self-play": BuiltIn("solvers.self_play:SelfPlay"),
        "auto": BuiltIn("solvers.auto:AutoSolver"),
        "moments": BuiltIn("solvers.moments:MomentSolver"),
        "proximal-newton": BuiltIn("solvers.stepper_solvers:ProximalNewton"),
        "regret-matching": BuiltIn("solvers.stepper_solvers:RegretMatching"),
        "optimum": BuiltIn("solvers.optimum:SocialOptimum"),
        "convex": BuiltIn("solvers.convex:ConvexSolver"),
    },
}


def names(kind: str) -> list[str]:
    """The built-in names of one kind: "agent", "density" or "solver"."""
    return list(BUILT_IN[kind])


def name_of(kind: str, part: object) -> str | None:
    """The name under which a run stores `part`. None for the user's own class, a subclass of ours included."""
    source = f"{type(part).__module__.removeprefix('mfg_agents.')}:{type(part).__name__}"
    return next((name for name, entry in BUILT_IN[kind].items() if entry == BuiltIn(source)), None)
