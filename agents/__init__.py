"""Solvers for mean field games, the agents that plug into them, and their stored runs."""

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity, ParticleDensity
from mfg_agents.plots.plot import plot
from mfg_agents.policies.fitting import one_thread
from mfg_agents.policies.tables import tabulate
from mfg_agents.protocols import Agent, Density, Task
from mfg_agents.recipes.resume import load_network, resume_run
from mfg_agents.responders.dyna.agent import DynaAgent
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.responders.q_learning.agent import QLearningAgent
from mfg_agents.responders.sb3.agent import SB3Agent, as_sb3_vec_env
from mfg_agents.responders.uniform import RandomAgent
from mfg_agents.runs.folder import load_run
from mfg_agents.runs.result import Result
from mfg_agents.solvers.auto import AutoSolver, solve
from mfg_agents.solvers.calibration import Calibration, calibrate
from mfg_agents.solvers.convex import ConvexSolver, solve_convex
from mfg_agents.solvers.deep_mirror_descent import DeepMirrorDescent
from mfg_agents.solvers.equilibria import PriceOfAnarchy, find_equilibria, price_of_anarchy
from mfg_agents.solvers.fictitious_play import FictitiousPlay
from mfg_agents.solvers.flow_estimator import FlowEstimator
from mfg_agents.solvers.learned_model import LearnedModel
from mfg_agents.solvers.mirror_descent import MirrorDescent
from mfg_agents.solvers.moments import MomentSolver
from mfg_agents.solvers.optimum import SocialOptimum, social_optimum
from mfg_agents.solvers.responder import Responder
from mfg_agents.solvers.self_play import SelfPlay
from mfg_agents.solvers.solver import Solver
from mfg_envs.envs.factory import env_factory

__all__ = [
    "Agent",
    "AutoSolver",
    "Calibration",
    "ConvexSolver",
    "DeepMirrorDescent",
    "Density",
    "DynaAgent",
    "ExactAgent",
    "ExactDensity",
    "FictitiousPlay",
    "FlowEstimator",
    "LearnedModel",
    "MirrorDescent",
    "MomentSolver",
    "MonteCarloDensity",
    "ParticleDensity",
    "PriceOfAnarchy",
    "QLearningAgent",
    "RandomAgent",
    "Responder",
    "Result",
    "SB3Agent",
    "SelfPlay",
    "SocialOptimum",
    "Solver",
    "Task",
    "as_sb3_vec_env",
    "calibrate",
    "env_factory",
    "find_equilibria",
    "load_network",
    "load_run",
    "one_thread",
    "plot",
    "price_of_anarchy",
    "resume_run",
    "social_optimum",
    "solve",
    "solve_convex",
    "tabulate",
]
