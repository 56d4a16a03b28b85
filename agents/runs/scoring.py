from mfg_agents.scoring import LOWER_BOUND as LOWER_BOUND  # FORWARD
from mfg_agents.scoring import UPPER_BOUND as UPPER_BOUND
from mfg_agents.scoring import Scoring as Scoring
