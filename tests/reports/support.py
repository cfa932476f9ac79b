import base64
import io
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from PIL import Image

import bigdiffuse
from bigdiffuse.config import load
from bigdiffuse.jobs.reporting import write_report
from bigdiffuse.storage import Location

FAST = {"time": 0.5, "threshold": 0.01, "rescale_trace": False, "time_step": "fixed"}
GAP = (20, 35, 80)
_EMPTY = ("img", "meta", "link", "input")


class Element:
    def __init__(self, tag, attributes):
        self.tag, self.attributes, self.children = tag, dict(attributes), []

    def all(self, name):
        """By tag, class or id."""
        found = []
        for child in (each for each in self.children if isinstance(each, Element)):
            own = child.attributes
            names = (child.tag, own.get("id"), *own.get("class", "").split())
            found += [child] * (name in names) + child.all(name)
        return found

    def one(self, name):
        (found,) = self.all(name)
        return found

    @property
    def raw(self):
        return "".join(each if isinstance(each, str) else each.raw for each in self.children)

    @property
    def text(self):
        return " ".join(self.raw.split())

    @property
    def number(self):
        return float(self.text.replace(",", ""))

    @property
    def pixels(self):
        data = base64.b64decode(self.one("img").attributes["src"].partition(",")[2])
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB")).astype(int)


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("", ())]

    def handle_starttag(self, tag, attributes):
        self.open[-1].children.append(element := Element(tag, attributes))
        self.open += [] if tag in _EMPTY else [element]

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def parsed(file):
    parser = _Parser()
    parser.feed(Path(file).read_text("utf-8"))
    return parser.open[0].one("main")


def report(subject, page=None):
    """Of an output, a folder or a configuration."""
    subject = load(subject) if isinstance(subject, dict) else Location.parse(subject)
    return parsed(write_report(subject, page).url)


def run(values=None, output="out.npy", diffusion=FAST, compute=None, **source):
    """Filter values, or the file that `path` names. Returns the configuration."""
    if values is not None:
        np.save("in.npy", values)
    settings = {"input": {"path": "in.npy"} | source, "output": output, "diffusion": diffusion}
    bigdiffuse.run(settings := settings | {"compute": compute or {}})
    return settings


def concerns(page):
    return " ".join(each.text for each in page.all("concerns"))


def assert_shows(section, before, after):
    """Each picture is the slice of these arrays [z, y, x(, colour)] that its caption names."""
    limits = re.findall(r"from (\S+) \(black\) to (\S+) \(white\)", section.text)
    greys, *removed = ([float(each.replace(",", "")) for each in pair] for pair in limits)
    volumes = {"after": (after, greys)}
    if before is not None:
        volumes |= {"before": (before, greys), "removed": (1.0 * before - after, removed[0])}
    assert len(section.all("plane")) == (1 if len(after) == 1 else 3)
    for plane in section.all("plane"):
        assert len(plane.all("img")) == len(volumes)
        for name, (values, (low, high)) in volumes.items():
            cut = _named_slice(values, plane.one("figcaption").text).astype(float)
            cut = cut if cut.ndim == 3 else cut[..., None].repeat(3, -1)
            expected = np.where(np.isnan(cut), GAP, 255 * np.clip((cut - low) / (high - low), 0, 1))
            np.testing.assert_allclose(plane.one(name).pixels, expected, atol=3)


def _named_slice(values, caption):
    index = {"z": 0} | {axis: int(at) for axis, at in re.findall(r"([zyx]) = (\d+)", caption)}
    ranges = re.findall(r"([zyx]) (\d+):(\d+)", caption)
    index |= {axis: slice(int(start), int(stop)) for axis, start, stop in ranges}
    return values[index["z"], index["y"], index["x"]]
