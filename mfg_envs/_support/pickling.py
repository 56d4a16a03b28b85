"""Pickling objects that hold a user's functions. Those are often lambdas, which plain pickle refuses."""

import copy
import io
import pickle
from collections.abc import Mapping
from typing import ClassVar, Self

import cloudpickle


class PicklesFunctions:
    """Its attributes go through cloudpickle. They may refer to the object itself, as a tolled game's `reward` does."""

    #: The attributes that a copy does not take along, each with the value that it gets.
    _fresh_in_copies: ClassVar[Mapping[str, object]] = {}

    def __getstate__(self) -> bytes:
        file, owner = io.BytesIO(), self

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, value: object) -> str | None:
                return "self" if value is owner else None

        Pickler(file).dump({**vars(self), **self._fresh_in_copies})
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        owner = self

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: object) -> object:
                return owner

        vars(self).update(Unpickler(io.BytesIO(state)).load())

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """A copy stays in this process, so it shares the functions, whose globals may not pickle."""
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy({**vars(self), **self._fresh_in_copies}, memo))
        return twin
