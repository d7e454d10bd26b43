"""Points on the earth: their coordinates, their distances, and groups of neighbours.

A point is a unit vector, so the date line and the poles are like anywhere else.
"""

import math
import re

import numpy as np
from scipy.spatial import KDTree

from pynpiv._errors import DataError
from pynpiv._typing import Array

#: The earth's mean radius.
RADIUS_KM = 6371.0


def points_at(latitude: Array, longitude: Array) -> Array:
    north = np.radians(latitude)
    east = np.radians(longitude)
    across = np.cos(north)
    return np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])


def require_degrees(names: tuple[str, ...], latitude: Array, longitude: Array) -> None:
    """Refuse coordinates that are plainly not a latitude and a longitude in degrees."""
    is_swapped = re.match("(?i)(.*_)?(lon|lng)", names[0]) and re.match("(?i)(.*_)?lat", names[1])
    could_be_swapped = np.abs(longitude).max() <= 90 < np.abs(latitude).max() <= 360
    swapped = f"spatial=[{names[1]!r}, {names[0]!r}]"
    if is_swapped:
        raise DataError(f"spatial takes the latitude first. Write {swapped}.")
    limits = ("latitude", latitude, -90, 90), ("longitude", longitude, -180, 360)
    for name, (kind, values, low, high) in zip(names, limits, strict=True):
        if len(outside := values[(values < low) | (values > high)]):
            remedy = "Convert projected coordinates to degrees, and codes for unknown ones to NaN."
            raise DataError(
                f"{name!r} holds {outside[0]:,g}, but spatial takes it as a {kind} in degrees, "
                f"from {low} to {high}. "
                + (f"If it is the longitude, write {swapped}." if could_be_swapped else remedy)
            )
    # No land lies this close to where the equator meets the prime meridian.
    if np.abs(latitude).max() <= math.pi / 2 and np.abs(longitude).max() <= 2 * math.pi:
        raise DataError(
            f"{names[0]!r} and {names[1]!r} do not look like degrees, since every place would be "
            "at sea in the Gulf of Guinea. If they are radians, convert them with numpy.degrees."
        )


def kilometres(chords: Array) -> Array:
    """The great-circle distances between points that are so far apart in a straight line."""
    return 2 * RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1.0))


def chord(km: float) -> float:
    return 2 * math.sin(min(km / RADIUS_KM, math.pi) / 2)


def pairs_within(points: Array, km: float) -> tuple[Array, Array, Array]:
    """Each pair i < j of points that are at most so far apart, and their distance."""
    i, j = KDTree(points).query_pairs(chord(km), output_type="ndarray").T
    squares = sum((coordinate[i] - coordinate[j]) ** 2 for coordinate in points.T.copy())
    return i, j, kilometres(np.sqrt(squares))


def mean_neighbours(points: Array, km: float) -> float:
    """How many points lie within so far of one, on average over some hundreds of them."""
    some = points[:: len(points) // 500 + 1]
    tree = KDTree(points, balanced_tree=False)
    return float(tree.query_ball_point(some, chord(km), return_length=True).mean())


def ranks_by_place(points: Array) -> Array:
    """An order in which runs are compact areas: that of halving the map again and again."""
    return np.argsort(KDTree(points, leafsize=1).indices)


def grid_cells(points: Array, km: float) -> Array:
    """Each point's cell, counting from zero, on a grid of cubes that are so wide."""
    corners = np.floor(points * (RADIUS_KM / km))
    cells = np.zeros(len(points), np.intp)
    for coordinate in corners.T:
        cells = np.unique(cells * (np.ptp(coordinate) + 1) + coordinate, return_inverse=True)[1]
    return cells


def centres(points: Array, cells: Array) -> Array:
    """The middle of each cell's points."""
    sums = np.column_stack([np.bincount(cells, coordinate) for coordinate in points.T])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
