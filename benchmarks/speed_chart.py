"""The chart of the speed benchmark."""

import json
from pathlib import Path

KINDS = {
    "Gaussians": "#0072b2",
    "tensors": "#56b4e9",
    "stencils": "#009e73",
    "steps": "#e69f00",
    "inspection": "#cc79a7",
    "I/O": "#d55e00",
    "other": "#999999",
    "waiting": "#dddddd",
}
PARTS = {"in_memory": "256³ in memory", "out_of_core": "384³ out of core"}


def draw_chart(folder: Path) -> None:
    from matplotlib.figure import Figure

    runs = {
        f"{label}: {name}": run
        for part, label in PARTS.items()
        if (file := folder / f"{part}.json").exists()
        for name, run in json.loads(file.read_text()).items()
    }
    if not runs:
        return
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    ratios, split = figure.subplots(1, 2, sharey=True)
    bars = ratios.barh(list(runs), [run["ratio"] for run in runs.values()], color="#444444")
    ratios.bar_label(bars, fmt="%.0f", padding=3)
    ratios.set(xlabel="times as fast as ITK")
    ratios.invert_yaxis()
    left = [0.0] * len(runs)
    for kind, colour in KINDS.items():
        widths = [run["ns"] * run["split"].get(kind, 0) for run in runs.values()]
        split.barh(list(runs), widths, left=left, color=colour, label=kind)
        left = [a + b for a, b in zip(left, widths, strict=True)]
    split.set(xlabel="nanoseconds a voxel and round, on two cores")
    split.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for axes in ratios, split:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / "speed.png", dpi=90)
