"""What a page says of a run in words. All of it comes from the record."""

from __future__ import annotations

import re
from typing import Any

from bigdiffuse.engine.report import about_stepping
from bigdiffuse.jobs.durable.monitor import summary_text
from bigdiffuse.jobs.durable.older_versions import ALWAYS_STATED, time_step_of
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.reporting.finished import FinishedRun
from bigdiffuse.jobs.reporting.recorded import filtered_lengths, is_chosen_anew, main_output
from bigdiffuse.pictures.rulers import BY, Ruler
from bigdiffuse.scheme.parameters import DECLARED

_METHODS = {
    "EED": "edge-enhancing anisotropic diffusion (EED)",
    "cEED": "conservative edge-enhancing anisotropic diffusion (cEED)",
    "CED": "coherence-enhancing anisotropic diffusion (CED)",
    "cCED": "conservative coherence-enhancing anisotropic diffusion (cCED)",
    "isotropic": "non-linear isotropic diffusion",
}
CITATION = (
    "Mirebeau J.-M., Fehrenbach J., Risser L., Tobji S. (2014). Anisotropic Diffusion in ITK. "
    "The Insight Journal. hdl:10380/3505"
)
_VALUES = ("time", "threshold", "noise_scale", "feature_scale")
_IN_PARAGRAPH = {*ALWAYS_STATED["diffusion"], "method", "rescale_trace", "noise_level"}
_IN_PARAGRAPH |= {"saturation", "hot_voxels"}


def headline(run: FinishedRun) -> str:
    snapshot = run.record.get("snapshot")
    time = _shown(run.record, "time") if snapshot is None else f"{snapshot:g} (a snapshot)"
    return f"{run.record['diffusion']['method']}, time {time} · {_size(run)}"


def run_facts(run: FinishedRun) -> dict[str, str]:
    record, identity = run.record, run.identity
    rounds = [len(image["rounds"]) for image in record["images"]]
    least, most = min(rounds), max(rounds)
    span = most if least == most else f"{least} to {most}, by channel and time point,"
    facts = {
        "Input": identity["input.path"],
        "Other half": identity.get("input.other_half.path"),
        "Mask": identity.get("input.mask.path"),
        "Region": identity.get("input.region"),
        "Binned by": identity.get("input.bin") and str(identity["input.bin"]),
        "Output": f"{run.output} ({_stored_as(run)})",
        "Snapshot of": "snapshot" in record
        and f"{main_output(run.output, record)}. The rows below describe that whole run.",
        "Voxel size": Ruler.of(*run.scale).voxel_size,
        **_other_parameters(record),
        "Rounds": f"{span} of measuring the structure and then smoothing",
        "Seam error": _seams(record),
        "Step limit": _limiting(record),
        "Used": "summary" in record and summary_text(record["summary"]),
        "Version": f"bigdiffuse {record['version']}",
    }
    return {name: text for name, text in facts.items() if text}


def _stored_as(run: FinishedRun) -> str:
    if not (packed := run.record.get("output_range")):
        return str(run.result.voxels.dtype)
    dtype = run.identity.get("output.dtype", run.identity["the input's dtype"])
    clipped = 100 * (packed["clipped_below"] + packed["clipped_above"])
    return f"{dtype} for the values {packed['low']:g} to {packed['high']:g}; {clipped:.2g}% clipped"


def _other_parameters(record: Json) -> dict[str, str]:
    """A row for each parameter that the methods paragraph has no words for, unless at default."""
    return {
        key.replace("_", " ").capitalize(): _shown(record, key)
        for key, value in record["diffusion"].items()
        if key in DECLARED.keys() - _IN_PARAGRAPH and not DECLARED[key].is_default(value)
    }


def run_concerns(record: Json) -> list[str]:
    """The run's own checks that failed."""
    warnings = (record.get("summary") or {}).get("warnings", ())
    # The run allows for rounding, which the record's seam error and tolerance alone do not tell.
    seams = [each for each in warnings if each.startswith("Blocks differ at their faces")]
    return [*seams[-1:], *about_stepping(record["images"])]


def _size(run: FinishedRun) -> str:
    lengths = filtered_lengths(run.identity)
    space = [axis for axis in "zyx" if axis in lengths]
    parts = [f"{BY.join(str(lengths[a]) for a in space)} voxels ({', '.join(space)})"]
    for axis, name in ("c", "channels"), ("t", "time points"):
        parts += [f"{lengths[axis]} {name}"] if lengths.get(axis, 1) > 1 else []
    return ", ".join(parts)


def _seams(record: Json) -> str:
    errors = [image["seam_error"] for image in record["images"] if "seam_error" in image]
    tolerance = record["compute"]["halo_tolerance"]
    if "block" not in record["compute"]:
        return "None: each image was filtered in one piece."
    if errors:
        return (
            f"{max(errors):.2g} of the range at most, on a sample of the faces between blocks. "
            f"The tolerance was {tolerance:g}, plus rounding."
        )
    if tolerance == 0:
        return "None: the blocks had their full halos."
    return f"Not measured by this run. Its halos were sized for {tolerance:g} of the range."


def _limiting(record: Json) -> str | None:
    shares = [image["limited_share"] for image in record["images"] if "limited_share" in image]
    if not shares:
        return None
    if not max(shares):
        return "The fixed time step was short enough at every voxel."
    return f"The fixed time step limited diffusion at up to {100 * max(shares):.2g}% of the voxels."


def methods_paragraph(run: FinishedRun) -> str:
    record, section = run.record, run.record["diffusion"]
    what = "The mean of two independent halves was" if _has(run, "other_half") else "Images were"
    function = section["method"].split("/")[-1]
    own = f"anisotropic diffusion with a custom tensor function ({function})"
    sentences = [
        f"{what} filtered in {len(run.scale[0])}D by {_METHODS.get(section['method'], own)}, "
        f"following Mirebeau et al. (2014), with bigdiffuse {record['version']}.",
        _parameters(run),
        _local_threshold(record),
        _units(run),
        _choices(run),
        "The channels shared one diffusion tensor." if run.channels_per_image > 1 else None,
        _left_alone(run),
    ]
    return " ".join(filter(None, sentences))


def _has(run: FinishedRun, companion: str) -> bool:
    return f"input.{companion}.path" in run.identity


def _parameters(run: FinishedRun) -> str:
    record, section = run.record, run.record["diffusion"]
    time = f"{record['snapshot']:g}" if "snapshot" in record else _shown(record, "time")
    parts = [f"The diffusion time was {time}"]
    if section["method"] in _METHODS:
        kind = "relative to the strongest edge" if section["rescale_trace"] else "absolute"
        parts.append(f"the threshold λ {_shown(record, 'threshold')} ({kind})")
        parts.append(f"the exponent {section['exponent']:g}, \u03b1 {section['alpha']:g}")
    parts.append(f"the noise scale \u03c3 {_shown(record, 'noise_scale')}")
    return (
        f"{', '.join(parts)} and the feature scale \u03c1 {_shown(record, 'feature_scale')}. "
        f"The tensor was rebuilt {_rounds(record)}."
    )


def _rounds(record: Json) -> str:
    section = record["diffusion"]
    if (rule := time_step_of(section)) == "chebyshev":
        length = _shown(record, "time_per_update")
        return f"after each time of {length}, which a Chebyshev series crossed at once"
    return f"every {section['steps_per_update']} steps, with a {rule} time step"


def _units(run: FinishedRun) -> str:
    ruler = Ruler.of(*run.scale)
    own = ruler.symbol or "the unit of the voxel size"
    unit = "the finest voxel side" if run.record["diffusion"]["adimensionize"] else own
    return f"Lengths count in {unit}, and times in its square."


def _choices(run: FinishedRun) -> str | None:
    tuned = re.findall(r"\w+", str(run.identity.get("what is tuned", "")))
    chosen = [
        key.replace("_", " ")
        for key in _VALUES
        if key in tuned or run.identity[f"diffusion.{key}"] == "auto"
        if key != "threshold" or run.record["diffusion"]["method"] in _METHODS
    ]
    if not chosen or not any(image["rounds"] for image in run.record["images"]):
        return None
    listed = " and ".join(filter(None, [", ".join(chosen[:-1]), chosen[-1]]))
    source = "the data"
    if "the input that is tuned on" in run.identity:
        source = "the first volume of the batch"
    each = ", for each time point" if is_chosen_anew(run.record) else ""
    if strength := run.identity.get("diffusion.strength"):
        each += f", as if the noise were {strength:g} times as large"
    return (
        f"The {listed} {'were' if chosen[1:] else 'was'} chosen automatically from {source}{each}."
    )


def _left_alone(run: FinishedRun) -> str | None:
    parameters = [image["parameters"] for image in run.record["images"]]
    paddings = {each.get("padding") for each in parameters} - {None}
    kinds = ["voxels outside a mask"] if _has(run, "mask") else []
    if "input.no_data" in run.identity:
        kinds.append(f"voxels of the value {run.identity['input.no_data']:g}")
    kinds += [f"padding of the value {value:g}" for value in sorted(paddings)]
    kinds += ["saturated voxels"] * any("saturation" in each for each in parameters)
    treatments = {each.get("hot_voxels") for each in parameters}
    kinds += ["hot voxels"] * ("keep" in treatments)
    sentences = [f"{' and '.join(kinds).capitalize()} took no part."] * bool(kinds)
    if "repair" in treatments:
        sentences.append("Hot voxels were first replaced by the median of their neighbours.")
    return " ".join(sentences)


def _local_threshold(record: Json) -> str | None:
    if not any("noise_level" in image["parameters"] for image in record["images"]):
        return None
    return (
        "The threshold was multiplied by the square of the local noise level over "
        f"{_shown(record, 'noise_level')}."
    )


def _shown(record: Json, key: str) -> str:
    """A parameter over all images: one value, one for each channel, or a range."""
    axes = ", ".join(axis for axis in record["job"]["input.axes"] if axis in "zyx")

    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"({', '.join(map(text, value))}) along {axes}"
        if isinstance(value, str | bool):
            return "none" if value == "auto" else str(value).lower()
        return f"{value:.4g}"

    values = [image["parameters"].get(key, "auto") for image in record["images"]]
    if all(value == values[0] for value in values):
        return text(values[0])
    if not is_chosen_anew(record):
        first = values[: sum(not image["time_point"] for image in record["images"])]
        return f"{' / '.join(map(text, first))} by channel"
    numbers = [n for v in values if v != "auto" for n in (v if isinstance(v, list) else [v])]
    return f"{text(min(numbers))} to {text(max(numbers))}"
