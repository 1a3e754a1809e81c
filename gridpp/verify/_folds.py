"""Which stations each fold of a cross-validation withholds. Only positions decide it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gridpp._errors import InputError, check_count, some
from gridpp.spatial._kernels import SAME_PLACE_KM, embed


@dataclass(frozen=True)
class Fold:
    trains_on: tuple[str, ...]
    predicts: tuple[str, ...]


def own_folds(train: xr.Dataset, test: xr.Dataset) -> list[Fold]:
    """A local model learns each station from its own record."""
    return [Fold((name,), (name,)) for name in _ids(test) if name in train.indexes["station"]]


def withholding_folds(train: xr.Dataset, test: xr.Dataset, blocks: int | None) -> list[Fold]:
    """One station at a time, or compact blocks of the training and test stations together."""
    trained, tested = _ids(train), _ids(test)
    new = [name for name in tested if name not in train.indexes["station"]]
    points = np.hstack([_points(train), _points(test.sel(station=new))])
    _check_renamed(points, trained, new)
    if blocks is None:
        groups = [[name] for name in tested if name not in new] + [new]
    else:
        check_count("folds", blocks, 2)
        if blocks > points.shape[1]:
            raise InputError(f"{blocks} folds need as many stations, but there are {points.shape[1]}. Take fewer.")
        names = np.array(trained + new)
        groups = [names[part].tolist() for part in _bisect(points[:3].T, np.argsort(names), blocks)]
    folds = [
        Fold(tuple(name for name in trained if name not in group), tuple(name for name in tested if name in group))
        for group in map(set, groups)
    ]
    if any(fold.predicts and not fold.trains_on for fold in folds):
        raise InputError("a fold would withhold every training station. Add stations, or take more folds.")
    return [fold for fold in folds if fold.predicts]


def _ids(table: xr.Dataset) -> list[str]:
    return table.station.values.tolist()


def _points(table: xr.Dataset) -> np.ndarray:
    return embed(table.lon, table.lat, table.elevation)


def _check_renamed(points: np.ndarray, trained: list[str], new: list[str]) -> None:
    """A station under two ids would be trained on while it seems withheld."""
    distance, nearest = KDTree(points[:3, : len(trained)].T).query(points[:3, len(trained) :].T)
    bare = {name.lstrip("0"): name for name in trained}
    twins = {name: bare[name.lstrip("0")] for name in new if name.lstrip("0") in bare}
    twins |= {name: trained[k] for name, d, k in zip(new, distance, nearest, strict=True) if d < SAME_PLACE_KM}
    if twins:
        raise InputError(
            f"test stations seem to be training stations under other ids ({some(map(' as '.join, twins.items()), 3)}), "
            "so they would not be withheld. Give them the same ids in both tables."
        )


def _bisect(points: np.ndarray, members: np.ndarray, blocks: int) -> list[np.ndarray]:
    """Cut across the longest axis, again and again, into blocks of nearly equal size."""
    if blocks == 1:
        return [members]
    centred = points[members] - points[members].mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = members[np.argsort(centred @ direction * np.sign(direction[np.abs(direction).argmax()]), kind="stable")]
    cut = members.size * (blocks // 2) // blocks
    return _bisect(points, order[:cut], blocks // 2) + _bisect(points, order[cut:], blocks - blocks // 2)
