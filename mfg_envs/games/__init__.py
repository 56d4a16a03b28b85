"""The built-in games, and the ways to make one from your own: `CustomGame`, `from_gymnasium` and `from_mfglib`.

Each game's description has the same headings. In all of them μ is the crowd's distribution over states at the present
time and scenario, a prime marks the next time, and log μ is floored as in `log_density`. A constructor raises
`InputError` for an argument outside its range.
"""

from mfg_envs.games.aiyagari import Aiyagari
from mfg_envs.games.beach_bar import BeachBar
from mfg_envs.games.charging import Charging
from mfg_envs.games.custom import CustomGame
from mfg_envs.games.execution import Execution
from mfg_envs.games.flocking import Flocking
from mfg_envs.games.four_rooms import FourRooms
from mfg_envs.games.graphon import GraphonGame
from mfg_envs.games.graphon_investment import GraphonInvestment
from mfg_envs.games.graphon_sis import GraphonSIS
from mfg_envs.games.gymnasium import from_gymnasium
from mfg_envs.games.krusell_smith import KrusellSmith
from mfg_envs.games.left_right import LeftRight
from mfg_envs.games.linear_quadratic import LinearQuadratic
from mfg_envs.games.maze import Maze
from mfg_envs.games.mfglib import from_mfglib
from mfg_envs.games.plaza import Plaza
from mfg_envs.games.predator_prey import PredatorPrey
from mfg_envs.games.random_game import RandomGame
from mfg_envs.games.rock_paper_scissors import RockPaperScissors
from mfg_envs.games.routing import Routing
from mfg_envs.games.signals import SISSymptoms, with_signals
from mfg_envs.games.sis import SIS
from mfg_envs.games.sis_outbreak import SISOutbreak
from mfg_envs.games.systemic_risk import SystemicRisk

__all__ = [
    "SIS",
    "Aiyagari",
    "BeachBar",
    "Charging",
    "CustomGame",
    "Execution",
    "Flocking",
    "FourRooms",
    "GraphonGame",
    "GraphonInvestment",
    "GraphonSIS",
    "KrusellSmith",
    "LeftRight",
    "LinearQuadratic",
    "Maze",
    "Plaza",
    "PredatorPrey",
    "RandomGame",
    "RockPaperScissors",
    "Routing",
    "SISOutbreak",
    "SISSymptoms",
    "SystemicRisk",
    "from_gymnasium",
    "from_mfglib",
    "with_signals",
]
