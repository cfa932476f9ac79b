"""Hot voxels: far above the 5 x 5 around them in their plane, while their neighbours are not.

Optics and reconstructions spread any real spot, so that it raises its direct neighbours.
"""

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel

Array = np.ndarray

# The neighbours from the nearest on: 4 direct ones, 4 diagonal ones, and a ring of 16.
_AROUND = np.array(
    sorted(
        ((y, x) for y in range(-2, 3) for x in range(-2, 3) if y or x),
        key=lambda offset: offset[0] ** 2 + offset[1] ** 2,
    )
)
_FEWEST_NEIGHBOURS = 8
# In spreads of the neighbours, of which noise has 3.5 deviations.
_HEIGHT = 3.0
# Their spread says less if many of them have the least value, as in low counts and clipped air.
_HEIGHT_IF_SPARSE = 50.0
# With fewer neighbours above the least, a voxel cannot be told from a photon.
_FEWEST_RAISED = 5
# Of the height. A Gaussian spot of width 0.5 raises its direct neighbours by 0.135.
_MOST_RAISED = 0.1
# Of the ring's spread: what noise may have hidden of that.
_DOUBT = 0.3


@inlined
def _neighbour(plane: Array, y: int, x: int, number: int) -> float:
    return plane[y + _AROUND[number, 0], x + _AROUND[number, 1]]


@inlined
def _stands_out(plane: Array, y: int, x: int) -> bool:
    """Whether a voxel lies far above its neighbours.

    The highest neighbour does not count, since it may be hot too.
    """
    value, least, second, most = plane[y, x], np.inf, -np.inf, -np.inf
    for number in range(len(_AROUND)):
        other = _neighbour(plane, y, x, number)
        if not np.isnan(other):
            second = max(second, min(most, other))
            least, most = min(least, other), max(most, other)
            if second >= least and not value - second > _HEIGHT * (second - least):
                return False
    return True


@inlined
def _sorted(plane: Array, y: int, x: int, first: int, stop: int, room: Array) -> int:
    """Put the valid neighbours `first` to `stop` into `room`, ascending. Returns their number."""
    count = 0
    for number in range(first, stop):
        other = _neighbour(plane, y, x, number)
        if not np.isnan(other):
            at = count
            while at and room[at - 1] > other:
                room[at], at = room[at - 1], at - 1
            room[at], count = other, count + 1
    return count


@inlined
def _median(room: Array, count: int) -> float:
    return (room[(count - 1) // 2] + room[count // 2]) / 2


@inlined
def _is_hot(plane: Array, y: int, x: int, room: Array) -> bool:
    count = _sorted(plane, y, x, 0, 24, room)
    if count < _FEWEST_NEIGHBOURS:
        return False
    value, spread = plane[y, x], room[count - 2] - room[0]
    # Few neighbours, as in a corner, are often alike by chance.
    height = _HEIGHT_IF_SPARSE if room[count // 4] == room[0] else _HEIGHT * (24 / count) ** 1.5
    if room[count - _FEWEST_RAISED] == room[0] or value - room[count - 2] < height * spread:
        return False
    count = _sorted(plane, y, x, 8, 24, room)
    if count < 2:
        return False
    background, doubt = _median(room, count), _DOUBT * (room[count - 2] - room[0])
    count = _sorted(plane, y, x, 0, 4, room)
    if count < 2:
        return False
    return _median(room, count) - background + doubt < _MOST_RAISED * (value - background)


@kernel
def find_in_plane(plane: Array, places: Array, fills: Array, room: Array) -> int:
    """List the hot voxels of a plane that has a rim of two NaN. Returns their number.

    `places` gets their flat indices without the rim, and `fills` the median of the 8 around each.
    """
    height, width, found = plane.shape[0] - 4, plane.shape[1] - 4, 0
    for y in range(2, height + 2):
        for x in range(2, width + 2):
            if _stands_out(plane, y, x) and _is_hot(plane, y, x, room):
                places[found] = (y - 2) * width + x - 2
                fills[found] = room[(_sorted(plane, y, x, 0, 8, room) - 1) // 2]
                found += 1
    return found
