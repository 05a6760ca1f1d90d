"""How well a few features tell two groups apart: by clustering, and by cross-validation."""

from dataclasses import dataclass
from math import comb

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints

FEATURES, FOLDS, FEWEST = 2, 5, 3  # FEWEST is the least size of a group
_REPEATS, _RELABELLINGS = 10, 199


@dataclass(frozen=True)
class Accuracy:
    """The mean of the two groups' hit rates, and how often shuffled groups do as well."""

    balanced: float
    p: float


def best_features(data: Floats, second: Bools) -> Ints:
    """The columns of (people, features) with the largest |t| between the groups, best first."""
    gap, variance, _ = _fit(data, second, np.ones((1, len(data)), bool))
    return np.argsort(-(gap[0] ** 2) / variance[0], kind="stable")[:FEATURES]


def two_means(points: Floats) -> Bools:
    """k-means with k = 2 on standardised points (people, 2). It is not told anyone's group.

    Two such clusters lie either side of a line, so every cut along many directions is tried.
    """
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    turns, size = np.linspace(0, np.pi, 720, endpoint=False), len(points)
    orders = np.argsort(np.column_stack([np.cos(turns), np.sin(turns)]) @ points.T, axis=1)
    counts = np.arange(1, size)
    between = (np.cumsum(points[orders], axis=1)[:, :-1] ** 2).sum(axis=2) / (counts * counts[::-1])
    turn, cut = np.unravel_index(between.argmax(), between.shape)
    return np.isin(np.arange(size), orders[turn, : cut + 1])


def cross_validate(data: Floats, second: Bools, seed: int) -> Accuracy:
    """Stratified folds. The features are chosen anew from the training part of each."""
    rng = np.random.default_rng(seed)
    # In an order that the data give, so that the participants' names cannot change the folds.
    order = np.lexsort(data.T)
    data, second = data[order], second[order]
    observed = _accuracy(data, second, rng)
    shuffled = [_accuracy(data, rng.permutation(second), rng) for _ in range(_RELABELLINGS)]
    reached = sum(value >= observed - 1e-12 for value in shuffled)
    # Equal groups can swap their names, so each split of them arises twice.
    floor = (1 + (2 * int(second.sum()) == len(second))) / comb(len(second), int(second.sum()))
    return Accuracy(observed, max(floor, (1 + reached) / (1 + _RELABELLINGS)))


def _accuracy(data: Floats, second: Bools, rng: np.random.Generator) -> float:
    """By the nearer group mean, with each feature in units of its spread within the groups."""
    folds = np.argsort(np.argsort(second + rng.random((_REPEATS, len(data))), axis=1), axis=1)
    held = (folds[:, None] % FOLDS == np.arange(FOLDS)[:, None]).reshape(-1, len(data))
    gap, variance, middle = _fit(data, second, ~held)
    ranks = np.argsort(np.argsort(-(gap**2) / variance, axis=1, kind="stable"), axis=1)
    weights = gap / variance * (ranks < FEATURES)
    called = weights @ data.T > (weights * middle).sum(axis=1, keepdims=True)
    hits = ((called == second) & held).sum(axis=0) / _REPEATS
    return float(hits[second].mean() + hits[~second].mean()) / 2


def _fit(data: Floats, second: Bools, training: Bools) -> tuple[Floats, Floats, Floats]:
    """For each row of `training`: the gap between the means, the pooled variance, the midpoint."""
    participants = [(training & own).astype(float) for own in (~second, second)]
    counts = [own.sum(axis=1, keepdims=True) for own in participants]
    a, b = (own @ data / count for own, count in zip(participants, counts, strict=True))
    squares = training.astype(float) @ data**2
    within = squares - counts[0] * a**2 - counts[1] * b**2
    return b - a, np.maximum(within, 1e-12 * squares + 1e-300) / (sum(counts) - 2), (a + b) / 2
