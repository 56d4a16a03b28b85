"""The runs that releases store: settings of `mfg train --config`, or a function that makes a solver."""

import numpy as np

import mfg_agents
import mfg_envs

#: By class, the source of each part that a run must be given again.
OWN_CODE = {
    "BeachSimulator": "examples/beach_simulator.py:BeachSimulator",
    "ClosedFormAgent": "tests/support/closed_form_agent.py:ClosedFormAgent",
    "ReactingAgent": "tests/support/reacting_agent.py:ReactingAgent",
    "Steps": "tests/support/stored_game.py:Steps",
}


def game(name, **arguments):
    return {"game": name, "game_args": arguments}


def solver(name, **arguments):
    return {"solver": name, "solver_args": arguments}


def agent(name, **arguments):
    return {"agent": name, "agent_args": arguments}


def deep(name, **arguments):
    """A small network and a few gradient steps a round, too few to magnify rounding."""
    return agent(name, steps=64, num_envs=8, policy_kwargs={"net_arch": [8]}, **arguments)


def tolled():
    beach = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    return mfg_agents.FictitiousPlay(beach.with_tolls(np.arange(54).reshape(3, 6, 3) % 5 / 10), mfg_agents.ExactAgent())


def with_a_temperature():
    return mfg_agents.AutoSolver(mfg_envs.make_game("SIS-v0", horizon=8), temperature=0.5)


BEACH = game("BeachBar-v0", n_states=6, horizon=2)
COMMON_NOISE = game("BeachBar-v0", n_states=6, horizon=2, closing_steps=[1])
NO_HORIZON = game("BeachBarDiscounted-v0", n_states=6, discount=0.5)
CROWD_IN_TRANSITIONS = game("SIS-v0", horizon=8)
POPULATIONS = game("PredatorPrey-v0", side=2, horizon=2)
CROWD_OF_ACTIONS = game("Braess-v0")
MASKS = game("Charging-v0", horizon=2, capacity=4, recombine=False)
MERGED_NOISE = game("Charging-v0", horizon=4, capacity=4)
STATIONARY = game("Aiyagari-v0", n_wealth=5, max_wealth=8.0, discount=0.5)
SIMULATOR = game(OWN_CODE["BeachSimulator"], n_states=4, horizon=2)
EPISODES = {"density": "monte-carlo", "density_args": {"episodes": 50}}
PARTICLES = {"density": "particles", "density_args": {"particles": 30}}
BOX = game("Execution-v0", horizon=2) | PARTICLES
POLES = game("gym:CartPole-v1", horizon=3, aversion=0.2, axes=[0]) | PARTICLES

RUNS = {
    # Each kind of finite game.
    "common-noise": COMMON_NOISE,
    "populations": POPULATIONS,
    "crowd-of-actions": CROWD_OF_ACTIONS,
    "masks": MASKS,
    "merged-noise": MERGED_NOISE,
    "stationary": STATIONARY,
    "savings": game("Aiyagari-v1", n_wealth=8, n_amounts=5, discount=0.8),
    "savings-transition": game("Aiyagari-v1", n_wealth=8, n_amounts=21, horizon=3, productivity_path=[1.1, 1.0])
    | solver("auto"),
    "signals": game("SISSymptoms-v0", horizon=2),
    "signals-memory": game("SISSymptoms-v0", horizon=2) | deep("sb3", algorithm="RecurrentPPO"),
    # Each solver.
    "auto": CROWD_IN_TRANSITIONS | solver("auto"),
    "auto-stationary": STATIONARY | solver("auto"),
    "proximal-newton": COMMON_NOISE | solver("proximal-newton"),
    "regret-matching": MASKS | solver("regret-matching"),
    "mirror-descent-masks": MERGED_NOISE | solver("mirror-descent"),
    "mirror-descent-sampled": MASKS | solver("mirror-descent", steps=200) | EPISODES,
    "learned-model": MASKS | solver("learned-model"),
    "learned-model-stationary": STATIONARY | solver("learned-model"),
    "convex-common-noise": COMMON_NOISE | solver("convex"),
    "constant-step": BEACH | solver("fictitious-play", step_size=0.3) | agent("exact", temperature=0.5),
    "warm-start": COMMON_NOISE | {"init_from": "common-noise"},
    # Each agent that learns a table.
    "random": MASKS | agent("random") | EPISODES,
    "q-learning-masks": MERGED_NOISE | agent("q-learning", steps=300) | EPISODES,
    "q-learning-stationary": STATIONARY | agent("q-learning", steps=300) | EPISODES,
    "q-learning-simulator": SIMULATOR | agent("q-learning", steps=300) | EPISODES,
    "dyna": COMMON_NOISE | agent("dyna", steps=300) | EPISODES,
    "dyna-no-horizon": NO_HORIZON | agent("dyna", steps=300) | {"density": "exact"},
    "dqn": COMMON_NOISE | deep("dqn") | EPISODES,
    "qrdqn": BEACH | deep("qrdqn") | EPISODES,
    "ppo": POPULATIONS | deep("ppo") | EPISODES,
    "ppo-simulator": SIMULATOR | deep("ppo") | EPISODES,
    "maskable-ppo": MASKS | deep("maskable-ppo") | EPISODES,
    "a2c": NO_HORIZON | deep("a2c") | EPISODES,
    # Continuous games.
    "box-ppo": game("SystemicRisk-v0", horizon=2) | PARTICLES | deep("ppo"),
    "box-a2c": game("Plaza-v0", horizon=2) | PARTICLES | deep("a2c"),
    "box-sac": BOX | deep("sac"),
    "box-td3": BOX | deep("td3"),
    "box-ddpg": BOX | deep("sb3", algorithm="DDPG"),
    "box-tqc": BOX | deep("sb3", algorithm="TQC"),
    "discrete-dqn": game(OWN_CODE["Steps"]) | PARTICLES | deep("dqn"),
    # Many starts.
    "starts-self-play": BEACH | solver("self-play", starts="bumps") | deep("ppo"),
    "starts-fictitious-play": MASKS | solver("fictitious-play", starts="bumps") | deep("maskable-ppo"),
    # Tolls, a temperature, long common noise and roads.
    "tolls": tolled,
    "optimum": CROWD_OF_ACTIONS | solver("optimum"),
    "temperature": with_a_temperature,
    "moments": MERGED_NOISE | solver("moments"),
    "generated-routes": game("Braess-v0", routes="auto"),
    # Gymnasium environments, and solvers whose policy is a network.
    "gymnasium-table": game("gym:FrozenLake-v1", horizon=6, aversion=0.1),
    "gymnasium": POLES | deep("ppo"),
    "memory": POLES | solver("self-play", starts="none") | deep("sb3", algorithm="RecurrentPPO"),
    "box-self-play": BOX | solver("self-play", starts="none") | deep("ppo"),
    "deep-mirror-descent": BEACH | solver("deep-mirror-descent", steps=256),
}
