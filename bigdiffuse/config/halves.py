"""`input.other_half.replace` becomes the path of each input's other half."""

from __future__ import annotations

import fnmatch
import itertools
import logging
from collections.abc import Set
from dataclasses import dataclass, replace

from bigdiffuse.config import scalars
from bigdiffuse.config.paths import location_at, options_of
from bigdiffuse.config.tree import Section
from bigdiffuse.storage import Location

log = logging.getLogger("bigdiffuse")

_KEYS = "input", "other_half", "replace"
_KEY = ".".join(_KEYS)
# How far above a file a folder such as `even` may lie.
_FOLDERS = 3
# Each further occurrence of a word doubles the names to try.
_MOST_OCCURRENCES = 4


@dataclass(frozen=True)
class _Pairing:
    source: Location
    word: str
    other_word: str
    # Where the other half may be, the likeliest first. Empty if the input lacks the word.
    candidates: tuple[Location, ...]
    found: tuple[Location, ...]

    @classmethod
    def of(cls, source: Location, word: str, other_word: str) -> _Pairing:
        names = _replaced(source.name, word, other_word)
        beside = [source.parent / name for name in names]
        folder = _other_folder(source, word, other_word)
        apart = [folder / name for name in names or [source.name]] if folder else []
        found = tuple(filter(_is_there, beside)) or tuple(filter(_is_there, apart))
        return cls(source, word, other_word, (*apart, *beside), found)

    @property
    def problem(self) -> str | None:
        if len(self.found) > 1:
            return (
                f"{self.source} has {self.word} more than once, and could go with "
                f"{' or '.join(each.name for each in self.found)}. Give longer words."
            )
        if self.candidates:
            # Planning names an input that is gone, and a report does without it.
            is_missing = not self.found and _is_there(self.source)
            return (
                f"{self.candidates[0]}, the other half of {self.source.name}, is missing."
                if is_missing
                else None
            )
        back = _Pairing.of(self.source, self.other_word, self.word)
        if back.candidates and not back.found:
            return f"{back.candidates[0]}, the first half of {self.source.name}, is missing."
        if _is_pattern(self.source) or self.source.is_folder():
            return (
                'A batch needs an output such as "smooth/{stem}.mrc", and a pattern such as '
                '"tomograms/*.mrc" (`inputs` in a configuration). As it is, '
                f"{self.source} is one volume of slices, and has no {self.word} in its name."
            )
        return f"{self.source} has no {self.word} in its name."

    @property
    def folders(self) -> set[str]:
        """The names of the two folders into which this pair is sorted, if it is."""
        if len(self.found) != 1:
            return set()
        pairs = zip(_folders_above(self.source), _folders_above(self.found[0]), strict=False)
        return {name for pair in pairs if pair[0] != pair[1] for name in pair}

    @property
    def is_half(self) -> bool:
        return bool(
            self.candidates or _Pairing.of(self.source, self.other_word, self.word).candidates
        )


def paired(
    jobs: list[Section], listed: Set[Location] = frozenset(), globbed: Set[Location] = frozenset()
) -> list[Section]:
    """Give each job its other half, or name all that are missing.

    Of the `listed` and `globbed` inputs, those that are another's half get no job. Nor do the
    globbed ones that are no half at all, such as the whole reconstructions.
    """
    pairings = [_pairing(settings) for settings in jobs]
    partners = {each.found[0] for each in pairings if each and len(each.found) == 1}
    of_halves = {name for each in pairings if each for name in each.folders}
    kept, others, problems = [], [], {}
    for settings, pairing in zip(jobs, pairings, strict=True):
        if pairing is None:
            kept.append(settings)
        elif pairing.source in partners and (pairing.source in listed or pairing.source in globbed):
            continue
        elif pairing.source in globbed and not pairing.is_half:
            if lone := of_halves.intersection(_folders_above(pairing.source)):
                missing = f"The folder beside {min(lone)} with the other half of {pairing.source}"
                problems[f"{missing} is missing."] = settings.origin_of(*_KEYS)
            else:
                others.append(pairing)
        elif problem := pairing.problem:
            problems[problem] = settings.origin_of(*_KEYS)
        else:
            kept.append(_with_half(settings, (pairing.found or pairing.candidates)[0]))
    if problems:
        raise next(iter(problems.values())).error(
            f"{_KEY} cannot pair every input. Restore what is missing, leave those inputs out, or "
            "correct the words.\n" + "\n".join(problems)
        )
    if not kept:
        raise (
            jobs[0]
            .origin_of(*_KEYS)
            .error(
                f"No input has {others[0].word} in its name, or in that of a folder with one for "
                f"{others[0].other_word} beside it. Correct {_KEY}; letter case counts."
            )
        )
    if others:
        names = ", ".join(dict.fromkeys(each.source.name for each in others))
        log.warning("Left out, since their names are those of neither half: %s.", names)
    return kept


def _pairing(settings: Section) -> _Pairing | None:
    if (typed := settings.at(*_KEYS)) is None:
        return None
    origin = settings.origin_of(*_KEYS)
    try:
        words = scalars.list_of(scalars.text)(typed)
    except ValueError:
        words = ()
    if len(words) != 2 or words[0] == words[1] or any("/" in word for word in words):
        raise origin.error(f"{_KEY} must be two different words without /, such as [EVN, ODD].")
    if (source := location_at(settings, "input", "path")) is None:
        raise origin.error(f"{_KEY} needs input.path or `inputs`. Add one.")
    return _Pairing.of(source, *words)


def _with_half(settings: Section, half: Location) -> Section:
    half = replace(half, storage_options=options_of(settings, *_KEYS[:2]))
    origin = settings.origin_of(*_KEYS)
    return settings.merged(
        Section.of([*_KEYS[:2], "path"], half, origin), Section.of(_KEYS, None, origin)
    )


def _replaced(name: str, word: str, other_word: str) -> list[str]:
    """The name with some or all occurrences of the word replaced, all of them first."""
    first, *rest = name.rsplit(word, _MOST_OCCURRENCES)
    choices = itertools.product((other_word, word), repeat=len(rest))
    names = (first + "".join(map(str.__add__, chosen, rest)) for chosen in choices)
    return [each for each in dict.fromkeys(names) if each != name]


def _other_folder(source: Location, word: str, other_word: str) -> Location | None:
    """The folder that matches the input's, where the halves are sorted into `even` and `odd`."""
    place, below = source.parent, list[str]()
    # A URL's host is no folder.
    while len(below) < _FOLDERS and (place.is_local or place.url.count("/") > 2):
        other = place.parent / place.name.replace(word, other_word)
        if word in place.name and other.exists():
            return other / "/".join(below) if below else other
        place, below = place.parent, [place.name, *below]
    return None


def _folders_above(place: Location) -> list[str]:
    return place.parent.url.split("/")[-_FOLDERS:]


def _is_there(place: Location) -> bool:
    """Whether a path exists, or is a pattern that matches some slices."""
    if place.exists():
        return True
    return _is_pattern(place) and bool(
        fnmatch.filter(map(str.lower, place.parent.names()), place.name.lower())
    )


def _is_pattern(place: Location) -> bool:
    return any(sign in place.name for sign in "*?[")
