"""The HTML of a report and of an index. Each is one file that can load nothing else."""

from __future__ import annotations

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

from bigdiffuse.pictures.charts import Correlation
from bigdiffuse.pictures.panels import Greys
from bigdiffuse.pictures.planes import CloseUp, Slices
from bigdiffuse.version import __version__

if TYPE_CHECKING:
    import jinja2


@dataclass(frozen=True)
class Figures:
    """A report's statistics of the sample, in the image's values. None: could not be measured."""

    voxels: int
    # Standard deviations: of the result, and of the input minus the result.
    contrast: float | None
    removed: float | None
    # The change of the mean.
    shift: float | None
    noise_before: float | None
    noise_after: float | None
    # Not with a time of 0.
    is_filtered: bool
    of_halves: bool
    is_doubtful: bool
    notices: tuple[str, ...]


@dataclass(frozen=True)
class ReportSection:
    title: str
    channel: int
    figures: Figures
    slices: Slices
    charts: dict[str, bytes]
    correlation: Correlation | None
    # From the run's inspection.
    overviews: dict[str, bytes]
    close_ups: list[CloseUp]


@dataclass(frozen=True)
class Verdict:
    text: str
    faults: Sequence[str] = ()
    is_good: bool = False


@dataclass(frozen=True)
class Page:
    name: str
    headline: str
    verdict: Verdict
    has_input: bool
    concerns: list[str]
    omissions: str | None
    sections: list[ReportSection]
    facts: dict[str, str]
    # None if the run kept none.
    warnings: list[str] | None
    configuration: str
    is_chosen_anew: bool
    methods: str
    citation: str


@dataclass(frozen=True)
class IndexEntry:
    """An output in an index."""

    name: str
    # In a word, why it has no page.
    failure: str | None
    reasons: list[str]
    link: str | None = None
    headline: str = ""
    thumbnail: bytes | None = None
    # Both by channel, at the first time point.
    titles: dict[int, str] = field(default_factory=dict)
    figures: dict[int, Figures] = field(default_factory=dict)
    warnings: int = 0
    is_snapshot: bool = False

    @classmethod
    def of(cls, page: Page, name: str, link: str | None, is_snapshot: bool) -> IndexEntry:
        titles = {section.channel: section.title for section in reversed(page.sections)}
        figures = {section.channel: section.figures for section in reversed(page.sections)}
        shown = link, page.headline, page.sections[0].slices.thumbnail, titles, figures
        reasons = [*page.verdict.faults, *page.concerns]
        return cls(name, None, reasons, *shown, len(page.warnings or ()), is_snapshot)


def page_html(page: Page) -> bytes:
    return _rendered("report.html", page=page, sections=page.sections)


def index_html(name: str, entries: Sequence[IndexEntry]) -> bytes:
    return _rendered("index.html", name=name, entries=entries, sections=())


def _rendered(template: str, **values: Any) -> bytes:
    text = _environment().get_template(template).render(version=__version__, **values).lstrip()
    # A file's name need not be valid Unicode.
    return text.encode(errors="replace")


@cache
def _environment() -> jinja2.Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bigdiffuse.pictures"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "limits": _limits,
        "png": _png,
        "svg": _svg,
        "digest": _digest,
        "figure": _figure,
    }
    return environment


def _png(file: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(file).decode()}"


def _svg(file: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(file).decode()}"


def _digest(text: str) -> str:
    """The hash by which a page's security policy allows its own style and script, and no other."""
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"


def _limits(greys: Greys) -> str:
    """A grey range in words, with the digits that tell its ends apart, however far from 0."""
    size, span = max(-greys.low, greys.high), greys.high - greys.low
    if not span:
        return f"{greys.low:g} alone"
    digits = 3 + max(0, math.ceil(math.log10(size / span)))
    return f"{_figure(greys.low, digits)} (black) to {_figure(greys.high, digits)} (white)"


def _figure(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    is_whole = 1000 <= abs(rounded) < 1e9 and rounded.is_integer()
    return f"{rounded:,.0f}" if is_whole else f"{rounded:.{max(digits, 3)}g}"
