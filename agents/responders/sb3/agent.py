"""Any algorithm of Stable-Baselines3 as a best responder."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from mfg_agents.responders.sb3.arguments import check_hooks, checked_settings, find_algorithm
from mfg_agents.responders.sb3.blueprint import Blueprint, RoundPlan, Trial
from mfg_agents.responders.sb3.continuous import recent_probabilities, response_of
from mfg_agents.responders.sb3.crowds import crowd_response_of
from mfg_agents.responders.sb3.memory import has_logits, logit_range_of
from mfg_agents.responders.sb3.responses import max_q_of, policy_of, takes_masks
from mfg_agents.responders.sb3.seeding import isolated
from mfg_agents.responders.sb3.settings import MAX_ENVS, default_clip
from mfg_agents.responders.sb3.tasks import Task, task_in, task_of
from mfg_agents.responders.sb3.trainer import Trainer
from mfg_agents.responders.sb3.training_env import envs_in
from mfg_envs._support.arguments import parameters_of
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive
from mfg_envs.arrays import Array, Policy
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.layers import spec_of
from mfg_envs.envs.observations import OBSERVATIONS
from mfg_envs.envs.protocol import AnyEnv
from mfg_envs.envs.simulator import Simulator
from mfg_envs.envs.wrappers import observer_of, view_of
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.masks import as_played
from mfg_envs.game import Game
from mfg_envs.paths.observations import CROWD_OBSERVATIONS


class SB3Agent:
    """Deep reinforcement learning, by any algorithm of Stable-Baselines3 or sb3-contrib.

    With the crowd frozen at a flow μ, the algorithm trains the weights θ of a policy to maximise the return

        J(θ) = E[Σₜ γᵗ r(nₜ, xₜ, aₜ, μ)]

    over the nodes nₜ, states xₜ and actions aₜ of one player. Each round builds a new model, since stored transitions
    hold the rewards of an old flow. Only the weights, the optimisers' state and the statistics of the rewards and of a
    `VecNormalize` carry over. The agent needs the extra `deep`.

    Args:
        algorithm: a class, or its name, such as "DQN", "PPO", "A2C", "QRDQN", "SAC" or "TD3". "MaskablePPO" chooses
            among the legal actions. For the others, a masked action counts as the first legal one. The model sees a
            `Box` of actions scaled to the range from −1 to 1.
        steps: the environment steps in a round, rounded up to whole rollouts. By default they grow with the game.
        num_envs: the number of episodes that are played side by side. By default it is 128, or fewer if `steps` is
            small.
        observation: what the network sees. It is "features", or else "index" on a finite game and "raw" on a continuous
            one. With `starts` these all mean "crowd", and the other choices are "crowd-density" and "no-crowd".
        centre: whether to subtract each node's running mean from the rewards, and divide them by their spread.
        decay: the learning rate of round j starts at `learning_rate` · j^−`decay`, and falls linearly to a tenth of
            that within the round. With `starts` the power is doubled, and the rate is constant within a round. A
            `learning_rate` that is a function is used as it is.
        dueling: whether to give DQN's standard network a dueling head.
        logit_range: each round starts by scaling an actor's logits down, until no two in one state differ by more than
            this. So it explores again when the flow has moved. None leaves them as they are. "auto" means 1, and None
            with `starts`.
        normalize_advantage: passed to the algorithms that have this argument. None leaves it at their own default.
        callback: a Stable-Baselines3 callback or a list of them, for each round's call of `learn`.
        wrap: a function from a `VecEnv` to a `VecEnv` around it, such as `VecNormalize`. Each round calls it once.
        max_grad_norm: the norm at which the algorithm clips its gradient. None leaves it at the algorithm's default. So
            does "auto", except that it means 5 for A2C, and with `starts` for PPO too.
        **settings: any other argument of the algorithm, such as `learning_rate` or `policy_kwargs`.

    Attributes:
        model: the Stable-Baselines3 model that it trained last. It is None before that, and in a copy or a pickle of
            the agent.

    Raises:
        ValueError: if the algorithm is unknown, or refuses these settings.

    References:
        Raffin, Hill, Gleave, Kanervisto, Ernestus and Dormann (2021), *Stable-Baselines3: Reliable Reinforcement
        Learning Implementations*.
    """

    _earlier_behaviour: ClassVar = dict.fromkeys(
        ("logit_range", "normalize_advantage", "callback", "wrap", "max_grad_norm")
    )

    def __init__(
        self,
        algorithm: str | type = "DQN",
        steps: int | None = None,
        num_envs: int | None = None,
        observation: str = "features",
        centre: bool = True,
        decay: float = 0.3,
        dueling: bool = True,
        logit_range: float | str | None = "auto",
        normalize_advantage: bool | None = True,
        callback: Any = None,
        wrap: Callable[[Any], Any] | None = None,
        max_grad_norm: float | str | None = "auto",
        **settings: Any,
    ) -> None:
        self.algorithm, self._class = find_algorithm(algorithm)
        self.steps = None if steps is None else as_integer("steps", steps, 1)
        # Each episode should get at least 64 steps in a round.
        fitting = MAX_ENVS if self.steps is None else min(max(self.steps // 64, 1), MAX_ENVS)
        self.num_envs = fitting if num_envs is None else as_integer("num_envs", num_envs, 1)
        self.observation = match_name("observation", observation, (*OBSERVATIONS, "raw", *CROWD_OBSERVATIONS))
        self.centre, self.decay = as_flag("centre", centre), as_number("decay", decay, 0)
        self.dueling = as_flag("dueling", dueling)
        self.logit_range = logit_range if logit_range in (None, "auto") else as_number("logit_range", logit_range, 0)
        self.normalize_advantage = (
            None if normalize_advantage is None else as_flag("normalize_advantage", normalize_advantage)
        )
        check_hooks(callback, wrap)
        self.callback, self.wrap = callback, wrap
        self.model: Any = None
        self._clips_by_default = max_grad_norm == "auto"
        self.max_grad_norm = default_clip(self._class) if max_grad_norm == "auto" else max_grad_norm
        if self.max_grad_norm is not None:
            settings["max_grad_norm"] = as_positive("max_grad_norm", self.max_grad_norm)
        self._given = checked_settings(self._class, settings, list(parameters_of(SB3Agent)))
        self._trainer = Trainer()
        self._values: Array | None = None
        self._trials: dict[bool, Trial] = {}
        # The game is not known yet, so only what suits no kind of action is refused now.
        discrete = self._trial(has_box_actions=False)
        if discrete.refusal and (refusal := self._trial(has_box_actions=True).refusal):
            is_for_box_actions = "action_noise" in parameters_of(self._class)
            raise InputError(refusal if is_for_box_actions else discrete.refusal)
        # A wrapper may change the rewards' unit.
        self._has_values, self._has_logits = discrete.has_q_network and wrap is None, discrete.has_logits

    @property
    def _blueprint(self) -> Blueprint:
        """Made at each use, so that an assignment to an argument takes effect."""
        return Blueprint(
            algorithm=self._class,
            given=self._given,
            decay=self.decay,
            dueling=self.dueling,
            normalize_advantage=self.normalize_advantage,
            clips_by_default=self._clips_by_default,
            centre=self.centre,
            callback=self.callback,
            wrap=self.wrap,
        )

    def _trial(self, has_box_actions: bool) -> Trial:
        if has_box_actions not in self._trials:
            trial = self._blueprint.try_out(has_box_actions, self.steps, self.num_envs, self.observation)
            self._trials[has_box_actions] = trial
        return self._trials[has_box_actions]

    @property
    def rounds_trained(self) -> int:
        """The number of rounds that it has learned from so far. It is 0 for a fresh agent."""
        return self._trainer.round

    def _resolved_arguments(self, game: Game | ContinuousGame | Simulator) -> dict[str, Any]:
        """The arguments whose defaults depend on the game. It refuses a game whose actions it cannot take."""
        return self._resolved(task_in(game))

    def _resolved_crowd_arguments(self, game: Game) -> dict[str, Any]:
        """The same, for a policy that sees the crowd."""
        return self._resolved(task_in(game)._replace(sees_crowd=True))

    def _logit_limit(self, task: Task) -> float | None:
        if isinstance(self.logit_range, str):
            return None if task.sees_crowd else 1.0
        return self.logit_range

    def _resolved(self, task: Task) -> dict[str, Any]:
        plan = self._plan(task, self.num_envs)
        # A run leaves out the arguments that mean nothing to its algorithm.
        logit_range = plan.logit_limit if self._has_logits and not task.has_box_actions else None
        return {"steps": plan.steps, "logit_range": logit_range, "normalize_advantage": None, **plan.settings}

    def _plan(self, task: Task, num_envs: int) -> RoundPlan:
        if refusal := self._trial(task.has_box_actions).refusal:
            raise InputError(refusal)
        blueprint, steps = self._blueprint, self.steps or task.default_steps
        return RoundPlan(blueprint, task, steps, blueprint.settings(steps, num_envs, task), self._logit_limit(task))

    def best_response(self, env: AnyEnv, seed: int) -> Any:
        """Train for one round, and return the network's policy.

        Args:
            env: an environment in which the crowd is frozen at a flow. It may be a single or a vector environment.
            seed: the seed of the model and of the environment. The global random generators are left as they were.

        Returns:
            On a finite game, a table of shape (nodes, states, actions). It holds an actor's probabilities, or a
            Q-network's greedy actions. On a continuous game, a function from a batch of observations to actions,
            without noise and in the game's units. With `starts`, such a function to the actions or their probabilities.

        Raises:
            ValueError: if the algorithm cannot take the game's actions, or if the policy could not be read through a
                wrapper.
        """
        task = task_of(env)
        if task.sees_crowd:
            return self._crowd_response(env, task, int(seed))
        if not task.is_continuous:
            return self._table_response(env, task, int(seed))
        model = self._trainer.train(env, self._plan(task, envs_in(env)), int(seed), None)
        self._keep(model, env, task, logit_range_of(recent_probabilities(model)) if has_logits(model) else None)
        return response_of(model, env)

    def _crowd_response(self, env: AnyEnv, task: Task, seed: int) -> Any:
        view_of(env)  # It refuses a wrapper that hides the policy, before any training.
        legal = spec_of(env).legal
        model = self._trainer.train(env, self._plan(task, envs_in(env)), seed, legal)
        softens = self._has_logits and self._logit_limit(task) is not None
        self._keep(model, env, task, logit_range_of(recent_probabilities(model)) if softens else None)
        return crowd_response_of(model, env if self.wrap is None else model.get_env(), legal is not None)

    def _table_response(self, env: AnyEnv, task: Task, seed: int) -> Policy:
        observer_of(env)  # It refuses a wrapper that hides the policy, before any training.
        legal = spec_of(env).legal
        model = self._trainer.train(env, self._plan(task, envs_in(env)), seed, legal)
        masks = legal if takes_masks(model) else None
        with isolated(model.device):
            policy = policy_of(model, env if self.wrap is None else model.get_env(), masks)
            self._values = self._values_of(model, env, task)
        self._keep(model, env, task, logit_range_of(policy, masks) if self._has_logits else None)
        return policy if legal is None else as_played(policy, legal)

    def _keep(self, model: Any, env: AnyEnv, task: Task, logit_range: float | None) -> None:
        self._trainer.keep(model, env, task, logit_range)
        self.model = model

    def _values_of(self, model: Any, env: AnyEnv, task: Task) -> Array | None:
        spec = spec_of(env)
        if not self._has_values or spec.game is None:
            return None
        scaling = self._trainer.scaling(env, self._plan(task, envs_in(env)))
        return scaling.in_game_units(max_q_of(model, env), spec.game.scenarios, spec.discount)

    def _remembered_model(self, env: AnyEnv) -> Any:
        return self._trainer.remembered_model(env, self._plan(task_of(env), envs_in(env)))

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
        if (task := task_of(env)).is_continuous or task.sees_crowd:
            return None
        spec = spec_of(env)
        shape, game = spec.shape, spec.game
        if not self._has_values or game is None:
            return None
        return self._values if self._values is not None and self._values.shape == shape[:2] else np.zeros(shape[:2])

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

    def __getstate__(self) -> dict[str, Any]:
        from mfg_agents.responders.sb3.callbacks import detached

        # A model holds its environment and local functions. All that it has learned is in the memory.
        # Even a shallow copy of the agent counts its own rounds, so it gets its own trainer.
        return {**vars(self), "model": None, "callback": detached(self.callback), "_trainer": copy.copy(self._trainer)}
