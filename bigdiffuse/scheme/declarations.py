"""The declaration of a parameter, from which its key, flag, checks and identity follow.

`bigdiffuse --help` reads declarations, so no module that holds some may import NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

Kind = Literal["number", "whole number", "flag", "choice", "choices", "method"]


@dataclass(frozen=True)
class Declaration:
    name: str
    kind: Kind
    # It must give the results of the versions before the parameter: identities leave it out.
    default: Any
    # The text of its flag, in which {default} is filled in. Without any, it has no flag.
    help: str = ""
    # Other names of its key. Letter case and underscores never matter, so NoiseScale needs none.
    aliases: tuple[str, ...] = ()

    # The limits of a number.
    least: float = -math.inf
    above: float = -math.inf
    most: float = math.inf
    # The values of a choice, other spellings of them, and its own words for refusing the rest.
    choices: tuple[str, ...] = ()
    spellings: Mapping[str, str] = field(default_factory=dict)
    refusal: str = ""
    # A flag of the same section that cannot be on together with this one.
    excludes: str = ""

    # It takes one value for all spatial axes, or one for each.
    per_axis: bool = False
    # A job takes one value for all channels, or one for each.
    per_channel: bool = False
    # False and None switch it off.
    may_be_off: bool = False
    # Tuning chooses it where a job leaves it out, or sets it to "auto".
    is_tuned: bool = False
    # It takes "auto" without tuning too, and is then chosen by rule.
    has_rule: bool = False
    # Where a job leaves it out, the other keys decide.
    follows_other_keys: bool = False

    def __post_init__(self) -> None:
        assert self.per_channel or not self.is_tuned, "Tuning chooses for each channel."

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def job_default(self) -> Any:
        """The key's value in a job that leaves it out. None leaves it open."""
        is_open = self.follows_other_keys or (self.is_tuned and self.default != "auto")
        return None if is_open else self.default

    def is_default(self, value: Any) -> bool:
        """Whether a value, or each of those for the axes or channels, is the default."""
        if isinstance(value, list | tuple) and self.kind != "choices":
            return all(map(self.is_default, value))
        return (tuple(value) if isinstance(value, list) else value) == self.default


def declared(kind: Kind, default: Any, help: str = "", **details: Any) -> Any:
    """A field of a dataclass that is a parameter, with the arguments of `Declaration`."""
    return field(metadata={"declaration": Declaration("", kind, default, help, **details)})


def declarations_of(owner: type) -> dict[str, Declaration]:
    """The declarations of a dataclass whose fields are `declared`, by name."""
    return by_name(replace(each.metadata["declaration"], name=each.name) for each in fields(owner))


def by_name(declarations: Iterable[Declaration]) -> dict[str, Declaration]:
    return {each.name: each for each in declarations}


def in_words(alternatives: Iterable[str]) -> str:
    """A list in words, such as "keep, repair or off"."""
    *first, last = alternatives
    return f"{', '.join(first)} or {last}" if first else last
