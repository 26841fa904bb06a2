"""What a section of a run file is, and how it takes its keys from the class that has the same options in Python."""

import inspect
import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, create_model

STRICT = ConfigDict(strict=True, allow_inf_nan=False)
Positive = Annotated[float, Field(gt=0)]
Natural = Annotated[int, Field(gt=0)]
Coordinates = Annotated[list[float], Field(min_length=2, max_length=3)]


def listed(value: object) -> list:
    return value if isinstance(value, list) else [value]


#: One value may stand for all axes, or for a list of one.
Listed = BeforeValidator(listed)
#: An argument that may be of several of these types is a key of the first one's.
_TYPES = {
    Sequence[float]: Coordinates,
    Sequence[int]: Annotated[list[Natural], Listed],
    int: int,
    float: Positive,
    bool: bool,
}


class Section(BaseModel):
    """A table of a run file. The manual prints the docstring of each subclass, and the description of each key."""

    model_config = STRICT | ConfigDict(extra="forbid", frozen=True, defer_build=True)
    #: The class that declares the keys named here, and whose constructor checks their values.
    declared: ClassVar[tuple[Any, tuple[str, ...]]] = None, ()

    def given(self) -> dict[str, Any]:
        """Return the keys that the run file gave or that have been filled in since, with their values."""
        return {key: value for key, value in self if key in self.model_fields_set}

    def with_defaults(self, **defaults: Any) -> Self:
        """Return a copy in which each of these keys has its default, unless it has a value already."""
        return self.model_copy(update={key: value for key, value in defaults.items() if getattr(self, key) is None})

    def options(self) -> dict[str, Any]:
        """Return the arguments that this section gives to the class that declares its keys."""
        return {key: value for key, value in self.given().items() if key in self.declared[1]}


def keys_of(owner: type, *names: str, but: Sequence[str] = ()) -> Any:
    """Make a section of a constructor's arguments, with the types of its signature and the words of its docstring."""
    arguments = inspect.signature(owner).parameters
    text = (inspect.getdoc(owner) or "").partition("Args:")[2]
    meanings = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text, re.MULTILINE))
    keys: dict[str, Any] = {
        name: _key(arguments[name], meanings[name]) for name in names or arguments if name not in but
    }
    section = create_model(f"{owner.__name__}Keys", __base__=Section, **keys)
    section.declared = owner, tuple(keys)
    return section


def _key(argument: inspect.Parameter, meaning: str) -> tuple[Any, Any]:
    kinds = get_args(argument.annotation) if get_origin(argument.annotation) is not Literal else ()
    kinds = kinds or (argument.annotation,)
    words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    plain = [own for kind, own in _TYPES.items() if kind in kinds][:1]
    kind: Any = Literal[tuple(words)] if words else plain[0]
    if words and plain:
        kind = Annotated[plain[0] | kind, _or_word(plain[0], words[0])]
    description = re.sub(r"\b(True|False)\b", lambda flag: flag[0].lower(), " ".join(meaning.split()))
    description = re.sub(r"(^|\. )(true|false)", lambda flag: flag[0].title(), description)
    if argument.default is argument.empty:
        return kind, Field(description=description)
    return kind | None, Field(
        argument.default if type(argument.default) in (int, float, bool, str) else None, description=description
    )


def _or_word(kind: Any, word: str) -> BeforeValidator:
    """A union would give one error for each of its members."""

    def checked(value: object) -> object:
        if value == word:
            return value
        if isinstance(value, str) or (kind is bool) != isinstance(value, bool):
            raise ValueError(f'must be {"true, false" if kind is bool else "a number"} or "{word}"')
        return TypeAdapter(kind, config=STRICT).validate_python(value)

    return BeforeValidator(checked)
