"""Any algorithm of Stable-Baselines3 as a best responder."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mfg_agents.responders.sb3.settings import (
    FINITE,
    MANY_STARTS,
    SELF_PLAY,
    Plan,
    Task,
    checked_settings,
    default_settings,
    find_algorithm,
    fitted_to,
    has_memory,
    has_q_network,
    require_suitable,
    stock_policy,
)
from mfg_envs._support.arguments import parameters_of
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive
from mfg_envs.arrays import Array
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.layers import AnyEnv, ManyEnv, spec_of
from mfg_envs.envs.observations import OBSERVATIONS
from mfg_envs.envs.simulator import Simulator
from mfg_envs.errors import InputError, import_extra, match_name
from mfg_envs.game import Game
from mfg_envs.paths.observations import CROWD_OBSERVATIONS

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv

_DEFAULT_ENVS = 128
#: An actor's gradient is clipped with the critic's, whose errors can starve it at the library's limit of 0.5.
_WIDE_CLIP = 5.0


class SB3Agent:
    """Deep reinforcement learning, by any algorithm of Stable-Baselines3 or sb3-contrib.

    With the crowd frozen at a flow μ, the algorithm trains the weights θ of a policy to maximise the return

        J(θ) = E[Σₜ γᵗ r(nₜ, xₜ, aₜ, μ)]

    over the nodes nₜ, states xₜ and actions aₜ of one player. Each round builds a new model, since stored transitions
    hold the rewards of an old flow. Only the weights, the optimisers' state and the statistics of the rewards and of a
    `VecNormalize` carry over. The agent needs the extra `deep`.

    Args:
        algorithm: a class, or its name, such as "DQN", "PPO", "A2C", "QRDQN", "SAC" or "TD3". By default it is DQN
            for discrete actions, and PPO for a `Box`. "RecurrentPPO" has a memory. "MaskablePPO" chooses among the
            legal actions. For the others, a masked action counts as the first legal one. The model sees a `Box` of
            actions scaled to the range from −1 to 1.
        steps: the environment steps in a round, rounded up to whole rollouts. By default they grow with the game.
        num_envs: the number of episodes that are played side by side. By default it is 128, or fewer if `steps` is
            small or a Gymnasium game's episodes are long.
        observation: what the network sees. It is "features", or else "index" on a finite game and "raw" on a continuous
            one. With `starts` these all mean "crowd", and another choice is "crowd-density". "no-crowd" serves on
            every kind of game, and is what "features" means with a memory, and in `SelfPlay` without `starts`.
        centre: whether to subtract each node's running mean from the rewards, and divide them by their spread.
        decay: the learning rate of round j starts at `learning_rate` · j^−`decay`, and falls linearly to a tenth of
            that within the round. The power is doubled in `SelfPlay` on tables. With `starts` it is doubled too, and
            the rate is constant within a round. A `learning_rate` that is a function is used as it is.
        dueling: whether to give DQN's standard network a dueling head.
        logit_range: each round starts by scaling an actor's logits down, until no two in one state differ by more than
            this. So it explores again when the flow has moved. None leaves them as they are. "auto" means 1, 3 on a
            Gymnasium game with long episodes, and None with `starts`.
        normalize_advantage: passed to the algorithms that have this argument. None leaves it at their own default.
        callback: a Stable-Baselines3 callback or a list of them, for each round's call of `learn`.
        wrap: a function from a `VecEnv` to a `VecEnv` around it, such as `VecNormalize`. Each round calls it once.
        max_grad_norm: the norm at which the algorithm clips its gradient. None leaves it at the algorithm's default. So
            does "auto", except that it means 5 for A2C, and with `starts` for PPO too.
        revision: the revision of the defaults. 1 trains as version 0.1 did, and the runs that it stored resume so.
        **settings: any other argument of the algorithm, such as `learning_rate` or `policy_kwargs`. Five take a class
            by its name, as in `policy_kwargs={"activation_fn": "ReLU"}`: torch's for `activation_fn` and
            `optimizer_class`, and the library's for `features_extractor_class`, `replay_buffer_class` and
            `rollout_buffer_class`.

    Attributes:
        model: the Stable-Baselines3 model that it trained last. It is None before that, and in a copy or a pickle of
            the agent.

    Raises:
        ValueError: if the algorithm or a setting is unknown. Whatever depends on the game is checked when a solver
            takes the agent.

    References:
        Raffin, Hill, Gleave, Kanervisto, Ernestus and Dormann (2021), *Stable-Baselines3: Reliable Reinforcement
        Learning Implementations*.
    """

    _earlier_behaviour: ClassVar = {
        **dict.fromkeys(("logit_range", "normalize_advantage", "callback", "wrap", "max_grad_norm")),
        "revision": 1,
    }
    _is_in_self_play = _gave_up_features = False

    def __init__(
        self,
        algorithm: str | type | None = None,
        steps: int | None = None,
        num_envs: int | None = None,
        observation: str = "features",
        centre: bool = True,
        decay: float = 0.3,
        dueling: bool = True,
        logit_range: float | str | None = "auto",
        normalize_advantage: bool | None = True,
        callback: object = None,
        wrap: "Callable[[VecEnv], VecEnv] | None" = None,
        max_grad_norm: float | str | None = "auto",
        revision: int = 2,
        **settings: Any,
    ) -> None:
        self.algorithm = None if algorithm is None else find_algorithm(algorithm)[0]
        candidates = [find_algorithm(each)[1] for each in (("DQN", "PPO") if algorithm is None else (algorithm,))]
        from mfg_agents.responders.sb3.callbacks import as_callbacks
        from mfg_agents.responders.sb3.training import Trainer

        self.steps = None if steps is None else as_integer("steps", steps, 1)
        # Each episode should get at least 64 steps in a round.
        fitting = _DEFAULT_ENVS if self.steps is None else min(max(self.steps // 64, 1), _DEFAULT_ENVS)
        self.num_envs = fitting if num_envs is None else as_integer("num_envs", num_envs, 1)
        self.observation = match_name("observation", observation, (*OBSERVATIONS, "raw", *CROWD_OBSERVATIONS))
        self._default_envs = fitting if num_envs is None else None
        if has_memory(candidates[0]) and self.observation == "features":  # So that a run can store the network.
            self.observation = "no-crowd"
        self.centre, self.decay = as_flag("centre", centre), as_number("decay", decay, 0)
        self.dueling = as_flag("dueling", dueling)
        self.logit_range = logit_range if logit_range in (None, "auto") else as_number("logit_range", logit_range, 0)
        self.normalize_advantage = (
            None if normalize_advantage is None else as_flag("normalize_advantage", normalize_advantage)
        )
        as_callbacks(callback)  # It refuses anything else.
        if wrap is not None and not callable(wrap):
            raise InputError(f"wrap must be a function from a VecEnv to a VecEnv, such as VecNormalize; got {wrap!r}")
        self.callback, self.wrap, self.revision = callback, wrap, as_integer("revision", revision, 1, 2)
        self.max_grad_norm = max_grad_norm
        if max_grad_norm not in (None, "auto"):
            settings["max_grad_norm"] = as_positive("max_grad_norm", max_grad_norm)
        self._given = checked_settings(candidates, settings, list(parameters_of(SB3Agent)))
        self.model: Any = None
        self._trainer = Trainer()

    def _algorithm_for(self, task: Task) -> "tuple[str | type, type[BaseAlgorithm]]":
        return find_algorithm(self.algorithm or ("PPO" if task.has_box_actions else "DQN"))

    def _plan(self, task: Task, num_envs: int) -> Plan:
        """The user's settings over the defaults. It is made at each use, so that an assignment takes effect."""
        algorithm = self._algorithm_for(task)[1]
        require_suitable(algorithm, task)
        given = checked_settings([algorithm], self._given, [])
        if num_envs > 1 and "episode" in str(given.get("train_freq")):
            raise InputError(
                f"A train_freq in episodes needs num_envs=1; got {num_envs}. Set that, or give train_freq in steps."
            )
        if self._is_in_self_play and task.kind is FINITE:
            task = task._replace(kind=SELF_PLAY)
        steps, accepted = self.steps or task.default_steps, parameters_of(algorithm)
        defaults = default_settings(algorithm, task, steps, num_envs, self.revision)
        is_starved = "use_rms_prop" in accepted or (task.kind is MANY_STARTS and "clip_range" in accepted)
        if self.max_grad_norm == "auto" and is_starved:
            defaults["max_grad_norm"] = _WIDE_CLIP
        if self.normalize_advantage is not None and "normalize_advantage" in accepted:
            defaults["normalize_advantage"] = self.normalize_advantage
        settings = fitted_to(given, {"policy": stock_policy(algorithm), **defaults}, algorithm, task, num_envs)
        if settings.get("learning_starts", 0) >= steps:
            raise InputError(
                f"steps must be above learning_starts, or no round would train; got steps={steps} and "
                f"learning_starts={settings['learning_starts']}"
            )
        return Plan(
            algorithm=algorithm,
            task=task,
            steps=steps,
            settings=copy.deepcopy(settings),
            decay=self.decay,
            dueling=self.dueling,
            logit_range=task.kind.logit_range if isinstance(self.logit_range, str) else self.logit_range,
            centre=self.centre,
            callback=self.callback,
            wrap=self.wrap,
            revision=self.revision,
        )

    def _set_self_play(self, is_on: bool) -> None:
        """There the crowd plays this very network, so it must move little in a round, and must not see the flow."""
        self._is_in_self_play = is_on
        if is_on and self.observation == "features":
            self.observation, self._gave_up_features = "no-crowd", True
        elif not is_on and self._gave_up_features:
            self._gave_up_features = False
            if self.observation == "no-crowd":  # Else the user has since assigned another.
                self.observation = "features"

    def _check_settings(self, env: AnyEnv) -> None:
        """Build a model on the game's own spaces, since only the library knows which settings it takes."""
        from mfg_agents.responders.sb3.training import untrained_model

        untrained_model(env, self._plan_for(env))

    def _plan_for(self, env: AnyEnv) -> Plan:
        return self._plan(Task.of_env(env), int(getattr(env, "num_envs", 1)))

    def _resolved_arguments(self, game: Game | ContinuousGame | Simulator, sees_crowd: bool = False) -> dict[str, Any]:
        """The arguments whose defaults depend on the game. It refuses a game whose actions it cannot take."""
        task = Task.of_game(game, sees_crowd)
        num_envs = self.num_envs
        if num_envs == self._default_envs:
            num_envs = int(min(num_envs, task.most_envs(self.steps or task.default_steps)))
        plan = self._plan(task, num_envs)
        own: dict[str, Any] = {"algorithm": self._algorithm_for(task)[0], "steps": plan.steps, "num_envs": num_envs}
        own |= {"logit_range": plan.logit_range, "normalize_advantage": None, "max_grad_norm": None}
        return own | plan.settings

    def _resolved_crowd_arguments(self, game: Game) -> dict[str, object]:
        """The same, for a policy that sees the crowd."""
        return self._resolved_arguments(game, sees_crowd=True)

    @property
    def rounds_trained(self) -> int:
        """The number of rounds that it has learned from so far. It is 0 for a fresh agent."""
        return self._trainer.round

    def best_response(self, env: AnyEnv, seed: int) -> Any:
        """Train for one round, and return the network's policy.

        Args:
            env: an environment in which the crowd is frozen at a flow. It may be a single or a vector environment.
            seed: the seed of the model and of the environment. The global random generators are left as they were.

        Returns:
            On a finite game, a table of shape (nodes, states, actions). It holds an actor's probabilities, or a
            Q-network's greedy actions. On a continuous game, a function from a batch of observations to actions,
            without noise and in the game's units. With `starts`, such a function to the actions or their probabilities.
            With a memory, an object with the library's `predict`.

        Raises:
            ValueError: if the algorithm cannot take the game's actions, or if the policy could not be read through a
                wrapper.
        """
        self.model, response = self._trainer.play_round(env, self._plan_for(env), int(seed))
        return response

    def _remembered_model(self, env: AnyEnv) -> "BaseAlgorithm":
        return self._trainer.remembered_model(env, self._plan_for(env))

    def training_curves(self) -> dict[str, list[tuple[int, float]]]:
        """Return the last round's losses, and the mean return of its episodes in the game's units.

        Returns:
            For each name, a list of pairs (steps into the round, value).
        """
        return self._trainer.curves

    def values(self, env: AnyEnv) -> Array | None:
        """Estimate the optimal values, as the maximum of the Q-network in the game's units.

        Args:
            env: an environment of the game that it learns.

        Returns:
            The values in shape (nodes, states), which are 0 before any training. It returns None if the algorithm has
            no Q-network, with a `wrap` or `starts`, and on a simulator or a continuous game.
        """
        task = Task.of_env(env)
        if task.kind is not FINITE or self.wrap is not None or not has_q_network(self._algorithm_for(task)[1]):
            return None
        spec, values = spec_of(env), self._trainer.values
        if spec.game is None:
            return None
        return values if values is not None and values.shape == spec.shape[:2] else np.zeros(spec.shape[:2])

    def state_dict(self) -> dict[str, Any]:
        """Return all that carries over to the next round, for a checkpoint. It holds torch tensors."""
        return self._trainer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what an agent had learned. `model` is None until it trains again.

        Args:
            state: what `state_dict` returned.
        """
        self._trainer.load_state_dict(state)
        self.model = None

    def __getstate__(self) -> dict[str, object]:
        from mfg_agents.responders.sb3.callbacks import detached

        # A model holds its environment and local functions. All that it has learned is in the memory.
        # Even a shallow copy of the agent counts its own rounds, so it gets its own trainer.
        return {**vars(self), "model": None, "callback": detached(self.callback), "_trainer": copy.copy(self._trainer)}


def as_sb3_vec_env(envs: ManyEnv) -> "VecEnv":
    """Adapt a Gymnasium vector environment to Stable-Baselines3, which trains only on its own kind.

    Args:
        envs: a vector environment, such as `make_vec_env` gives. Its `autoreset_mode` must be "NextStep" or "Disabled".

    Returns:
        A `VecEnv` that restarts an episode on the step that ends it, and reports its last observation as
        `info["terminal_observation"]`.

    Raises:
        ValueError: if `envs` is not such an environment.
    """
    import_extra("stable_baselines3", "deep")
    from mfg_agents.responders.sb3.vec_env import SB3VecEnv

    return SB3VecEnv(envs)
