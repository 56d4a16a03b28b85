"""What every kind of game is: a value that remembers how it was made."""

import inspect
from abc import ABCMeta
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

from mfg_envs._support.arguments import bound_arguments, parameters_of, signature_of, takes_any
from mfg_envs.errors import InputError, match_name

#: An id and the arguments from which `make_game` makes a game.
Origin = tuple[str, dict[str, Any]]


class _SealedAfterInit(ABCMeta):
    """Only a metaclass knows when the outermost constructor has returned."""

    def __call__(cls: Any, /, *args: Any, **kwargs: Any) -> Any:
        game = super().__call__(*args, **kwargs)
        cls._seal(game, args, kwargs)
        return game

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor, which `__call__` would hide from `help`."""
        return signature_of(cls)


class BaseGame(metaclass=_SealedAfterInit):
    """A game is a value: once its constructor has returned, its public attributes stay as they are."""

    #: The id and the arguments that `make_game` made it from.
    origin: Origin | None = None
    #: Whether the game meets the Lasry-Lions condition, if its author knows.
    monotone: bool | None = None

    # What `replace` takes even if the constructor does not.
    _ALWAYS_REPLACEABLE: ClassVar[tuple[str, ...]] = ("discount",)
    # The constructor's arguments. It is None until the constructor has returned.
    _call: tuple[tuple[object, ...], dict[str, object]] | None = None
    # The function that made the game, if it was no constructor, with all its arguments.
    _made_by: tuple[Callable[..., Any], dict[str, Any]] | None = None
    _overrides: Mapping[str, Any] = {}

    def _seal(self, args: tuple[object, ...], kwargs: dict[str, object]) -> None:
        self._check_constructed()
        self._call = (args, kwargs)

    def _check_constructed(self) -> None:
        """Refuse what the constructors have left unsound."""

    def __setattr__(self, name: str, value: object) -> None:
        if self._call is not None and not name.startswith("_"):
            raise InputError(
                f"A game cannot be changed once it is made, so {name} cannot be assigned. Make another with "
                f"game.replace({name}=...), which takes the constructor's arguments. An attribute that a game's own "
                "methods update needs a name that starts with an underscore."
            )
        super().__setattr__(name, value)

    def arguments(self) -> dict[str, Any]:
        """Give the constructor's arguments that make this game again. A run stores them.

        Returns:
            A dict by name, with defaults filled in.
        """
        return bound_arguments(type(self), *(self._call or ((), {})))

    def replace(self, **changes: Any) -> Self:
        """Make a game that differs from this one in some arguments, and leave this one as it is.

        The game is made again, by its constructor or by the function that made it, such as `from_gymnasium`. Tolls and
        a start from `with_initial` carry over.

        Args:
            **changes: Any of those arguments. `discount` is always one, and so is `initial` in a finite game. Where the
                constructor does not take them, they are set on a copy: rules that read the attribute get the new value,
                and what the constructor worked out from the old one is kept.

        Returns:
            The new game.

        Raises:
            InputError: If an argument is unknown, or a value is out of range.
        """
        maker, arguments = self._made_by or (type(self), self._arguments_to_replace())
        always = {name: changes.pop(name) for name in self._ALWAYS_REPLACEABLE if name in changes.keys() - arguments}
        kept = {name: value for name, value in self._overrides.items() if name not in changes}
        if not changes:
            return self.with_overrides(always)
        if not takes_any(maker):
            known, kind = [*arguments, *self._ALWAYS_REPLACEABLE], f"argument of {type(self).__name__}"
            changes = {match_name(kind, name, dict.fromkeys(known)): value for name, value in changes.items()}
        if self._made_by is None and self._call and len(self._call[0]) > len(parameters_of(maker)):
            raise InputError(
                f"{type(self).__name__} was given arguments without names, which replace cannot pass on. Call its "
                "constructor to make the new game."
            )
        game: Self = maker(**arguments | changes)
        if self._made_by is None and self.origin is not None:
            game.note_origin((self.origin[0], game.arguments()))
        return game.with_overrides(kept | always)

    def _arguments_to_replace(self) -> dict[str, Any]:
        return self.arguments()

    def note_origin(self, origin: Origin | None, maker: Callable[..., Any] | None = None, /, **arguments: Any) -> None:
        """Record how a new game was made, for runs and for `replace`. `make_game` and the converters call this.

        Args:
            origin: The id and the arguments from which `make_game` makes it, if there are any.
            maker: The function that made it, unless that was its constructor.
            **arguments: All the arguments of `maker`.
        """
        vars(self).update(origin=origin, _made_by=maker and (maker, arguments), _overrides={})

    @property
    def overrides(self) -> dict[str, Any]:
        """Those of `discount`, `initial` and `tolls` that were set on a copy. Runs store them beside the arguments."""
        return dict(self._overrides)

    def with_overrides(self, overrides: Mapping[str, Any]) -> Self:
        """Make a shallow copy that has these `overrides`, as a run does when it resumes.

        Args:
            overrides: A dict like that of `overrides`. Its tolls take the place of any earlier ones.

        Returns:
            The copy, or this game if `overrides` is empty.
        """
        if not overrides:
            return self
        other = object.__new__(type(self))
        # What was cached may depend on the old values.
        is_kept = {name: not isinstance(getattr(type(self), name, None), cached_property) for name in vars(self)}
        vars(other).update({name: value for name, value in vars(self).items() if is_kept[name]}, _call=None)
        other._overrides = {**self._overrides, **other._override(overrides)}
        other._call = self._call
        return other

    def _override(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Assign `overrides` to this copy, which is not yet sealed. Returns their checked values."""
        raise NotImplementedError
