"""Any algorithm of Stable-Baselines3 as a best responder."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mfg_agents.protocols import Task
from mfg_agents.responders.sb3.settings import (
    GameProfile,
    checked_settings,
    defaults_of,
    families_of,
    find_algorithm,
    merged_settings,
    require_suitable,
    with_classes,
)
from mfg_envs._support.arguments import parameters_of
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive
from mfg_envs.arrays import Array
from mfg_envs.envs.layers import AnyEnv, ManyEnv
from mfg_envs.envs.observations import OBSERVATIONS
from mfg_envs.errors import InputError, import_extra, match_name
from mfg_envs.finite.signals import SignalGame
from mfg_envs.paths.observations import CROWD_OBSERVATIONS

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

    from mfg_agents.responders.sb3.model import Plan

_MOST_ENVS = 128
_LEAST_STEPS_EACH = 64
_UNSETTLED = {"_configured": None, "_planned": None}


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
            small or the episodes are long.
        observation: what the network sees. It is "features", or else "index" on a finite game and "raw" on a continuous
            one. With `starts` these all mean "crowd", and another choice is "crowd-density". "no-crowd" serves on
            every kind of game, and is what "features" means with a memory, and in `SelfPlay` without `starts`.
            With a memory on a game from `with_signals`, both mean "signal". On a finite game, "crowd-image" gives a
            dict with an image of the crowd, and selects `MultiInputPolicy`.
        centre: whether to subtract each node's running mean from the rewards, and divide them by their spread.
        decay: the learning rate of round j starts at `learning_rate` · j^−`decay`, and falls linearly to a tenth of
            that within the round. "auto" means 0.3, but 0 for PPO and A2C in fictitious play on tables. The power is
            doubled in `SelfPlay` on tables. With `starts` it is doubled too, and the rate is constant within a round.
            A `learning_rate` that is a function is used as it is.
        dueling: whether to give DQN's standard network a dueling head.
        logit_range: each round starts by scaling an actor's logits down, until no two in one state differ by more than
            this. So it explores again when the flow has moved. None leaves them as they are. "auto" means 1, 3 on a
            Gymnasium game with long episodes, and None with `starts` or in self-play on tables.
        normalize_advantage: passed to the algorithms that have this argument. None leaves it at their own default.
        callback: a Stable-Baselines3 callback or a list of them, for each round's call of `learn`.
        wrap: a function from a `VecEnv` to a `VecEnv` around it, such as `VecNormalize`. Each round calls it once.
        max_grad_norm: the norm at which the algorithm clips its gradient. None leaves it at the algorithm's default. So
            does "auto", except that it means 5 for A2C, and for PPO with `starts` or in fictitious play on tables.
        first_effort: an algorithm with a replay buffer takes this many times its `gradient_steps` in rounds 1 and 2.
            "auto" means 3 for a `Box` of actions, and 1 for discrete ones or if you give `gradient_steps`.
        greedy: whether an actor's table takes its most likely action, in place of its probabilities. "auto" means True
            for PPO in fictitious play on tables, where the noise by which it explores would stay in the average.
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

    # The last task with its arguments, and the last environment with its plan. Later rounds use them again.
    _configured: tuple[Task, dict[str, Any]] | None
    _planned: "tuple[AnyEnv, Plan] | None"

    def __init__(
        self,
        algorithm: str | type | None = None,
        steps: int | None = None,
        num_envs: int | None = None,
        observation: str = "features",
        centre: bool = True,
        decay: float | str = "auto",
        dueling: bool = True,
        logit_range: float | str | None = "auto",
        normalize_advantage: bool | None = True,
        callback: object = None,
        wrap: "Callable[[VecEnv], VecEnv] | None" = None,
        max_grad_norm: float | str | None = "auto",
        first_effort: int | str = "auto",
        greedy: bool | str = "auto",
        **settings: Any,
    ) -> None:
        name, chosen = find_algorithm("DQN" if algorithm is None else algorithm)
        self.algorithm = None if algorithm is None else name
        from mfg_agents.responders.sb3.training import Trainer, as_callbacks

        self.steps = None if steps is None else as_integer("steps", steps, 1)
        fitting = _MOST_ENVS if self.steps is None else min(max(self.steps // _LEAST_STEPS_EACH, 1), _MOST_ENVS)
        self.num_envs = fitting if num_envs is None else as_integer("num_envs", num_envs, 1)
        self._default_envs = fitting if num_envs is None else None
        self.observation = match_name("observation", observation, (*OBSERVATIONS, "raw", *CROWD_OBSERVATIONS))
        if "RecurrentPPO" in families_of(chosen) and self.observation == "features":
            self.observation = "no-crowd"  # So that a run can store the network.
        self.centre, self.decay = as_flag("centre", centre), decay if decay == "auto" else as_number("decay", decay, 0)
        self.dueling = as_flag("dueling", dueling)
        self.logit_range = logit_range if logit_range in (None, "auto") else as_number("logit_range", logit_range, 0)
        self.normalize_advantage = (
            None if normalize_advantage is None else as_flag("normalize_advantage", normalize_advantage)
        )
        self.first_effort = first_effort if first_effort == "auto" else as_integer("first_effort", first_effort, 1)
        self.greedy = greedy if greedy == "auto" else as_flag("greedy", greedy)
        as_callbacks(callback)  # It refuses anything else.
        if wrap is not None and not callable(wrap):
            raise InputError(f"wrap must be a function from a VecEnv to a VecEnv, such as VecNormalize; got {wrap!r}")
        self.callback, self.wrap, self.max_grad_norm = callback, wrap, max_grad_norm
        if max_grad_norm not in (None, "auto"):
            settings["max_grad_norm"] = as_positive("max_grad_norm", max_grad_norm)
        self._given = settings if algorithm is None else checked_settings(chosen, settings, SB3Agent)
        self.model: Any = None
        self._trainer, self._self_play = Trainer(), False

    def __setattr__(self, name: str, value: object) -> None:
        if name not in ("model", *_UNSETTLED):  # An argument that is assigned takes effect in the next round.
            vars(self).update(_UNSETTLED)
        super().__setattr__(name, value)

    def keep_defaults(self, stored: Mapping[str, Any]) -> None:
        """Take a stored run's values for the arguments that were left to their defaults, which may since have changed.

        `resume_run` and `load_network` call this, unless the agent has another algorithm than the run's.

        Args:
            stored: the arguments that the run recorded for its agent, without those that it could not store.
        """
        own = {name: each.default for name, each in parameters_of(SB3Agent).items()} | {"num_envs": self._default_envs}
        chosen = {name: getattr(self, name) for name in own if getattr(self, name) != own[name]} | self._given
        if "policy_kwargs" in chosen:
            chosen["policy_kwargs"] = (stored.get("policy_kwargs") or {}) | (chosen["policy_kwargs"] or {})
        of_subclass = parameters_of(type(self)).keys() - own.keys()
        settled = SB3Agent(**{name: value for name, value in stored.items() if name not in of_subclass} | chosen)
        vars(self).update(vars(settled), model=self.model, _trainer=self._trainer)

    def configure(self, task: Task) -> dict[str, Any]:
        """Take the defaults for a solver's game and loop. They hold until another solver calls this.

        Args:
            task: the game, and how the solver plays it.

        Returns:
            The arguments as they are there, with all that the algorithm gets.

        Raises:
            ValueError: if the algorithm does not suit the game, or refuses its settings on the spaces of `task.env`.
        """
        if self._configured is None or self._configured[0] is not task:
            self._configured = task, self._arguments_for(task)
        return dict(self._configured[1])

    def _arguments_for(self, task: Task) -> dict[str, Any]:
        from mfg_agents.responders.sb3.training import Trainer

        self._self_play = task.self_play and not task.sees_crowd
        game, num_envs = GameProfile.of_game(task.game, task.sees_crowd, self._self_play), self.num_envs
        game = game._replace(sees_image=self.observation == "crowd-image")
        name, algorithm = find_algorithm(self._algorithm_for(game))
        if num_envs == self._default_envs:
            num_envs = min(num_envs, defaults_of(algorithm, game, self.steps, num_envs).get("most_envs", num_envs))
        plan = self._plan(game, num_envs)
        if task.env is not None:  # Only the library knows which settings it takes.
            Trainer().last_model(task.env, self._plan_for(task.env)._replace(wrap=None))
        # In self-play the crowd plays this very network, which must then act alike whatever the flow.
        observation = "no-crowd" if self._self_play and self.observation == "features" else self.observation
        if isinstance(task.game, SignalGame) and "RecurrentPPO" in plan.families and observation == "no-crowd":
            observation = "signal"
        own = {"algorithm": name, "steps": plan.steps, "num_envs": num_envs, "observation": observation}
        planned = {"logit_range": plan.logit_range, "first_effort": plan.first_effort, "greedy": plan.greedy}
        # Those that the algorithm takes are among its settings.
        unused = dict.fromkeys(("normalize_advantage", "max_grad_norm"))
        return {**own, **planned, **unused, **plan.settings}

    def _algorithm_for(self, game: GameProfile) -> str | type:
        return self.algorithm or ("PPO" if game.has_box_actions else "DQN")

    def _plan(self, game: GameProfile, num_envs: int) -> "Plan":
        """The user's settings over the defaults."""
        from mfg_agents.responders.sb3.model import Plan

        algorithm = find_algorithm(self._algorithm_for(game))[1]
        require_suitable(algorithm, game)
        defaults = defaults_of(algorithm, game, self.steps, num_envs)
        # Weights that it has learned suit only the layers that were the default then.
        network = defaults["policy_kwargs"]
        layers = {name: network.pop(name) for name in ("net_arch", "activation_fn") if name in network}
        layers = self._trainer.default_layers(game.shape) or layers
        network.update(layers)
        if self.max_grad_norm != "auto":
            defaults.pop("max_grad_norm", None)
        if self.normalize_advantage is not None:
            defaults["normalize_advantage"] = self.normalize_advantage
        given = checked_settings(algorithm, self._given, SB3Agent)
        if "gradient_steps" in given:
            defaults["first_effort"] = 1
        return Plan(
            algorithm=algorithm,
            families=families_of(algorithm),
            game=game,
            steps=defaults["steps"],
            settings=merged_settings(algorithm, game, defaults, given, num_envs),
            default_layers=layers,
            decay=(defaults["decay"] if isinstance(self.decay, str) else self.decay) * defaults["decay_factor"],
            last_rate=defaults["last_rate"],
            first_effort=defaults["first_effort"] if isinstance(self.first_effort, str) else self.first_effort,
            greedy=defaults["greedy"] if isinstance(self.greedy, str) else self.greedy,
            dueling=self.dueling,
            logit_range=defaults["logit_range"] if isinstance(self.logit_range, str) else self.logit_range,
            centre=self.centre,
            callback=self.callback,
            wrap=self.wrap,
        )

    def _plan_for(self, env: AnyEnv) -> "Plan":
        if self._planned is None or self._planned[0] is not env:
            plan = self._plan(GameProfile.of_env(env, self._self_play), int(getattr(env, "num_envs", 1)))
            self._planned = env, plan._replace(settings=with_classes(plan.settings))
        return self._planned[1]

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
            On a finite game, a table of shape (nodes, states, actions). It holds greedy actions, or an actor's
            probabilities: see `greedy`. On a continuous game, a function from a batch of observations to actions,
            without noise and in the game's units. With `starts`, such a function to the actions or their probabilities.
            With a memory, an object with the library's `predict`.

        Raises:
            ValueError: if the algorithm cannot take the game's actions, or if the policy could not be read through a
                wrapper.
        """
        self.model, response = self._trainer.play_round(env, self._plan_for(env), int(seed) % 2**32)
        return response

    def last_model(self, env: AnyEnv) -> Any:
        """Return a new Stable-Baselines3 model on `env` that holds the last network. `load_network` calls this.

        Args:
            env: an environment of the game that it learns, with the same kind of observation.
        """
        return self._trainer.last_model(env, self._plan_for(env))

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
        return self._trainer.values(self.model, env, self._plan_for(env))

    def state_dict(self) -> dict[str, Any]:
        """Return all that carries over to the next round, for a checkpoint. It holds torch tensors."""
        return self._trainer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what an agent had learned. `model` is None until it trains again.

        Args:
            state: what `state_dict` returned.
        """
        self._trainer.load_state_dict(state)
        vars(self).update(_UNSETTLED, model=None)

    def __getstate__(self) -> dict[str, object]:
        # A model holds its environment and local functions. All that it has learned is in the trainer.
        # Even a shallow copy of the agent counts its own rounds, so it gets its own trainer.
        return {**vars(self), **_UNSETTLED, "model": None, "_trainer": copy.copy(self._trainer)}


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
