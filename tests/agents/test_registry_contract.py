"""What holds for every registered solver, agent and density."""

import warnings

import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, assert_same_numbers

import mfg_envs
from mfg_agents import registry, resume_run
from mfg_agents.recipes.recipe import Recipe
from mfg_envs._support.arguments import parameters_of

GAMES = {
    "common noise": ("BeachBar-v0", {"n_states": 6, "horizon": 2, "closing_steps": [1]}),
    "no horizon": ("BeachBarDiscounted-v0", {"n_states": 6, "discount": 0.5}),
    "crowd in transitions": ("SIS-v0", {"horizon": 3}),
    "populations": ("PredatorPrey-v0", {"side": 2, "horizon": 1}),
    "masks and a crowd of actions": ("Charging-v0", {"horizon": 2, "capacity": 4, "recombine": False}),
    "masks and a stationary crowd": ("Aiyagari-v0", {"n_wealth": 5, "max_wealth": 8.0, "discount": 0.5}),
    "hidden states": ("SISSymptoms-v0", {"horizon": 1}),
    "continuous": ("Execution-v0", {"horizon": 1}),
    "simulator": (f"{EXAMPLES}/beach_simulator.py:BeachSimulator", {"n_states": 4, "horizon": 1}),
}
# Solvers meet these too.
MORE_GAMES = {
    "continuous from Gymnasium": ("gym:CartPole-v1", {"horizon": 3, "aversion": 0.2, "axes": 0}),
    "many starts": ("BeachBar-v0", {"n_states": 6, "horizon": 2}),
    "continuous with discrete actions": (f"{ROOT}/tests/support/continuous_games.py:Drift", {"horizon": 1}),
}
# These meet a game through the same code as ppo or dqn does, so one game of each kind of action serves.
ALIKE = ("sb3", "a2c", "qrdqn")
CASES = [
    (kind, name, game)
    for kind in registry.BUILT_IN
    for name in registry.names(kind)
    for game in (GAMES | MORE_GAMES if kind == "solver" else GAMES)
    if name not in ALIKE or game in ("common noise", "continuous")
]
NEED_THE_MODEL = ("auto", "proximal-newton", "regret-matching", "convex", "optimum")
NEED_A_TABLE = (*NEED_THE_MODEL, "mirror-descent", "learned-model")
# Every other pair must work.
REFUSALS = {
    ("solver", "convex", "crowd in transitions"): "transitions that depend on the crowd",
    ("solver", "convex", "hidden states"): "transitions that depend on the crowd",
    ("agent", "dyna", "simulator"): "needs a reset",
    ("solver", "convex", "populations"): "declares no log_aversion",
    ("solver", "convex", "masks and a crowd of actions"): "reads the crowd's actions",
    ("solver", "convex", "masks and a stationary crowd"): "has a stationary crowd",
    ("solver", "optimum", "masks and a stationary crowd"): "stationary game",
    ("solver", "deep-mirror-descent", "continuous"): "[Dd]iscrete",
}
ON_A_BOX = {
    **dict.fromkeys(("exact", "q-learning", "dyna", "monte-carlo"), "works on tables"),
    **dict.fromkeys(("dqn", "qrdqn", "maskable-ppo"), "Box"),
}


def recipe_for(kind, name, game, seed=3):
    """The part with its defaults, but for a small budget. It gets a learner wherever the exact agent cannot serve."""
    accepted = parameters_of(registry.BUILT_IN[kind][name].load())
    fields, is_continuous = {kind: name}, game.startswith("continuous")
    sample = {"particles": 50} if is_continuous else {"episodes": 40}
    if kind == "agent" and "steps" in accepted:
        fields |= {"agent_args": {"steps": 128}, "density_args": sample}
    elif (kind == "density" or "agent" in accepted) and (is_continuous or game in ("simulator", "many starts")):
        fields |= {"agent": "q-learning" if game == "simulator" else "a2c", "agent_args": {"steps": 128}}
    if is_continuous and name not in ("exact", "monte-carlo") and "agent" in fields:
        fields["density_args"] = sample
    if kind == "solver":
        fields["solver_args"] = {"starts": None} if "starts" in accepted else {}
        if game == "many starts":
            fields["solver_args"]["starts"] = "bumps"
        if name == "deep-mirror-descent" or (name == "mirror-descent" and game == "simulator"):
            fields["solver_args"]["steps"] = 256
        if game in ("simulator", "continuous from Gymnasium") and "density" in accepted:
            fields["density_args"] = sample
    return Recipe(*(GAMES | MORE_GAMES)[game], **fields, seed=seed)


def refusal_of(kind, name, game):
    """A solver may refuse a kind of game only for want of the model, a table or discrete actions."""
    if name == "moments":
        reasons = {"no horizon": "horizon", "masks and a stationary crowd": "horizon", "simulator": "model"}
        reasons["hidden states"] = "signals"
        return "finite game" if game.startswith("continuous") else reasons.get(game)
    if kind == "solver":
        if name in NEED_A_TABLE and game == "many starts":
            return "a table"
        if name in NEED_A_TABLE and game.startswith("continuous"):
            return "finite game"
        return "model" if name in NEED_THE_MODEL and game == "simulator" else REFUSALS.get((kind, name, game))
    if game == "continuous":
        return ON_A_BOX.get(name)
    if name in ("sac", "td3", "particles"):
        return "continuous|Box"
    return "model" if game == "simulator" and name == "exact" else REFUSALS.get((kind, name, game))


@pytest.mark.parametrize(("kind", "name", "game"), CASES)
def test_it_repeats_and_resumes_or_refuses_with_the_reason(kind, name, game, tmp_path):
    recipe = recipe_for(kind, name, game)
    if reason := refusal_of(kind, name, game):
        with pytest.raises(mfg_envs.InputError, match=reason):
            solver = recipe.build()
            # Only a sample can show what a simulator's reset does. The others refuse before round 0.
            if name in ("dyna", "particles"):
                solver.run(1)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "Nobody saves|.* of the households")  # The grid is tiny.
        warnings.filterwarnings("ignore", "The tolerance .* was not reached")  # So few rounds seldom reach it.
        whole = recipe.build().run(2)
        recipe.build().run(1, tmp_path)
        assert_same_numbers(resume_run(tmp_path, 2, **recipe.own_parts()), whole)
    assert whole.config[kind]["own_code"] is False
    if whole.kind == "crowds":
        rules = mfg_envs.make_game(recipe.game, **recipe.game_args).with_initial(whole.test_starts[0])
        assert whole.test_scores[0] == pytest.approx(mfg_envs.exploitability(rules, whole.tabulate(rules)), abs=1e-4)
    elif not game.startswith(("simulator", "continuous")):
        rules = mfg_envs.make_game(recipe.game, **recipe.game_args)
        rules = rules if whole.tolls is None else rules.with_tolls(whole.tolls)
        assert whole.exploitability[-1] == pytest.approx(mfg_envs.exploitability(rules, whole.policy), abs=1e-12)
        np.testing.assert_allclose(whole.own_flow, mfg_envs.population_flow(rules, whole.policy), atol=1e-12)


@pytest.mark.parametrize("agent", [None, *registry.names("agent")])
def test_self_play_from_many_starts_takes_the_deep_agents_and_refuses_the_rest(agent):
    recipe = Recipe(*GAMES["common noise"], agent=agent, solver="self-play", solver_args={"starts": "bumps"})
    reasons = {None: "name an agent", "sac": "continuous|Box", "td3": "continuous|Box"}
    if reason := (reasons | dict.fromkeys(("exact", "q-learning", "dyna"), "cannot see the crowd")).get(agent):
        with pytest.raises(mfg_envs.InputError, match=reason):
            recipe.build()
    else:
        assert recipe.build().problem.kind == "crowds"
