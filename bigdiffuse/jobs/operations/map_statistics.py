"""The tallies of a job's images, as tables and for the record."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.tallies import WEIGHTINGS, Tally


def summary_of(tally: Tally) -> Json:
    tensors = {name: tally.mean_tensor(name).round(6).tolist() for name in WEIGHTINGS}
    return {"voxels_with_direction": tally.voxels, "mean_orientation_tensor": tensors}


def statistics_files(tallies: Sequence[Tally], series: Series, title: str) -> tuple[bytes, ...]:
    """The histogram's table, the tensors' table, and a plot of each channel over all time."""
    from bigdiffuse.pictures.directions import plot_directions

    groups = series.groups
    names = series.volume.channel_names or [f"channel {n}" for n in range(groups)]
    over_time = [
        (title + f", {names[group]}" * (groups > 1), Tally.union(tallies[group::groups]))
        for group in range(groups)
    ]
    return (
        _histogram_table(tallies, groups),
        _tensor_table(tallies, groups),
        plot_directions(over_time),
    )


def _histogram_table(tallies: Sequence[Tally], groups: int) -> bytes:
    def rows(tally: Tally) -> Iterable[Json]:
        shares, weighted = map(tally.shares, WEIGHTINGS)
        isotropic = tally.isotropic_shares
        for at in np.ndindex(shares.shape):
            yield {
                "azimuth": tally.azimuths[at[1]],
                **({"elevation": tally.elevations[at[0]]} if tally.dimension == 3 else {}),
                "voxels": int(tally.histograms[0][at]),
                "share": shares[at],
                "weighted_share": weighted[at],
                "isotropic_share": isotropic[at],
            }

    return _table(rows, tallies, groups)


def _tensor_table(tallies: Sequence[Tally], groups: int) -> bytes:
    def rows(tally: Tally) -> Iterable[Json]:
        axes = "zyx"[-tally.dimension :]
        pairs = list(itertools.combinations_with_replacement(range(tally.dimension), 2))
        for weighting in WEIGHTINGS:
            tensor, (values, main) = tally.mean_tensor(weighting), tally.principal(weighting)
            numbers = {axes[a] + axes[b]: tensor[a, b] for a, b in pairs}
            numbers |= {f"eigenvalue_{number}": each for number, each in enumerate(values, 1)}
            numbers |= {f"main_{axis}": each for axis, each in zip(axes, main, strict=True)}
            rounded = {key: round(each, 6) + 0.0 for key, each in numbers.items()}
            yield {"weighting": weighting, "voxels": tally.voxels} | rounded

    return _table(rows, tallies, groups)


def _table(rows: Callable[[Tally], Iterable[Json]], tallies: Sequence[Tally], groups: int) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for index, tally in enumerate(tallies):
        for row in rows(tally):
            if not text.tell():
                writer.writerow(["time_point", "channel_group", *row])
            cells = (f"{each:.6g}" if isinstance(each, float) else each for each in row.values())
            writer.writerow([*divmod(index, groups), *cells])
    return text.getvalue().encode()
