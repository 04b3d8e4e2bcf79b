"""Grow trees with scikit-learn, and keep them as plain arrays that can be stored and applied without it.

scikit-learn is used because its wheels include OpenMP, whereas those of LightGBM and XGBoost need a copy on
the system. It takes a second to import, so it is imported only when trees are grown.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from subspan.arrays import Booleans, Floats, Integers
from subspan.factorization.compiling import kernel

# Several boosters are averaged, which allows a high learning rate and so few trees. The values are empirical.
_BINS = 127
_SHAPE = {"min_samples_leaf": 12, "l2_regularization": 30, "max_bins": _BINS}
_STOPPED = {
    "learning_rate": 0.45,
    "max_leaf_nodes": 20,
    "max_features": 0.4,
    "early_stopping": True,
    "n_iter_no_change": 2,
    "max_iter": 60,
}
_FINAL = {"learning_rate": 0.15, "max_leaf_nodes": 32, "max_features": 0.25, "early_stopping": False}
_PROGRESS = 1e-3  # Boosting goes on while it lowers the loss by this share of the initial loss.
_LARGEST = 1e30  # Compiled code assumes finite numbers, so this stands in for an infinite threshold.


@dataclass(frozen=True)
class Forest:
    """Decision trees. Each array but `roots` has an entry for each node.

    Attributes:
        roots: The first node of each tree.
        features: The feature that a node tests, or −1 at a leaf.
        thresholds: A row goes left if its feature is at most this.
        missing_left: Whether a row goes left if its feature is NaN.
        left: The left child, which comes later than its parent, as the `right` one does.
        values: A leaf's value.
    """

    roots: Integers
    features: Integers
    thresholds: Floats
    missing_left: Booleans
    left: Integers
    right: Integers
    values: Floats

    def __post_init__(self) -> None:
        """Refuse arrays that are not trees, as in a damaged file. Compiled code does not check indices."""
        count, indices = len(self.features), (self.roots, self.features, self.left, self.right)
        of_nodes = (getattr(self, field.name) for field in fields(self)[1:])
        is_sound = self.roots.ndim == 1 and all(array.shape == (count,) for array in of_nodes)
        is_sound = is_sound and all(array.dtype.kind == "i" for array in indices)
        if is_sound and self.missing_left.dtype == bool and self.thresholds.dtype == float:
            parents = np.flatnonzero(self.features >= 0)
            children = np.stack([self.left[parents], self.right[parents]])
            is_ordered = np.all((parents < children) & (children < count))
            if is_ordered and np.all((self.roots >= 0) & (self.roots < count)):
                return
        raise ValueError("The arrays do not describe decision trees.")

    @classmethod
    def joined(cls, trees: Sequence[tuple[np.ndarray, ...]]) -> "Forest":
        """Join trees, each given as the arrays from `features` to `values`, with nodes numbered from 0."""
        sizes = np.array([len(tree[0]) for tree in trees])
        features, thresholds, missing_left, left, right, values = map(
            np.concatenate, zip(*trees, strict=True)
        )
        roots = np.cumsum(sizes) - sizes
        left, right = ((child + np.repeat(roots, sizes)).astype(np.int32) for child in (left, right))
        thresholds = np.clip(thresholds, -_LARGEST, _LARGEST)
        return cls(
            roots, features.astype(np.int32), thresholds, missing_left.astype(bool), left, right, values
        )

    def leaves(self, rows: Floats) -> Integers:
        """Return the leaf that each row reaches in each tree, with the shape (trees, rows)."""
        if self.features.max(initial=-1) >= rows.shape[1]:
            raise ValueError("The trees test a feature that the rows do not have.")
        found, rows = np.empty((len(self.roots), len(rows)), np.int64), np.ascontiguousarray(rows)
        nodes = self.features, self.thresholds, self.missing_left, self.left, self.right
        _descend(rows, np.isnan(rows), self.roots, *nodes, found)
        return found

    def total(self, rows: Floats) -> Floats:
        """Add up the trees' values for each row."""
        return np.asarray(self.values[self.leaves(rows)].sum(axis=0))


@kernel
def _descend(
    rows: Floats,
    missing: Booleans,
    roots: Integers,
    features: Integers,
    thresholds: Floats,
    missing_left: Booleans,
    left: Integers,
    right: Integers,
    found: Integers,
) -> None:
    for tree in range(len(roots)):
        for row in range(len(rows)):
            node = roots[tree]
            while features[node] >= 0:
                feature = features[node]
                is_left = (
                    missing_left[node] if missing[row, feature] else rows[row, feature] <= thresholds[node]
                )
                node = left[node] if is_left else right[node]
            found[tree, row] = node


@functools.cache
def _libraries() -> Any:
    """Find the OpenMP library, which scikit-learn must have loaded by now."""
    return ThreadpoolController().select(user_api="openmp")


def coarsened(rows: Floats) -> Floats:
    """Round each feature to as many values as a booster has bins, so that it need not find them each time."""
    rounded = rows.copy()
    for feature in rounded.T:
        known = np.flatnonzero(~np.isnan(feature))
        if len(np.unique(ordered := np.sort(feature[known]))) > _BINS:
            levels = np.unique(ordered[np.linspace(0, len(ordered) - 1, _BINS).astype(int)])
            feature[known] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, feature[known])]
    return rounded


def stopped_booster(rows: Floats, targets: Floats, is_test: Booleans, usable: Integers, seed: int) -> Forest:
    """Boost trees on the `usable` features, until the squared error of the test rows stops falling."""
    options = _STOPPED | {"tol": _PROGRESS * float(np.mean(targets**2)) / 2, "random_state": seed}
    test = {"X_val": rows[is_test][:, usable], "y_val": targets[is_test]}
    return _boosted(rows[~is_test], targets[~is_test], usable, options, test)


def final_booster(rows: Floats, targets: Floats, usable: Integers, trees: float) -> Forest:
    """Boost on all the rows, in smaller steps, as far as stopped boosters went with this many `trees`."""
    steps = round((trees + 1) * _STOPPED["learning_rate"] / _FINAL["learning_rate"])
    return _boosted(rows, targets, usable, _FINAL | {"max_iter": steps, "random_state": 0}, {})


def _boosted(
    rows: Floats, targets: Floats, usable: Integers, options: dict[str, Any], test: dict[str, Any]
) -> Forest:
    from sklearn.ensemble import HistGradientBoostingRegressor

    booster = HistGradientBoostingRegressor(**_SHAPE, **options)
    # On one thread, OpenMP starts no pool that a fork could break, and the cores cannot affect the result.
    with _libraries().limit(limits=1):
        booster.fit(rows[:, usable], targets, **test)
    # scikit-learn has no public view of these trees. A test compares the copy's predictions with its own.
    trees = [
        (
            np.where(nodes["is_leaf"], -1, usable[nodes["feature_idx"]]),
            *(nodes[name] for name in ("num_threshold", "missing_go_to_left", "left", "right", "value")),
        )
        for nodes in (predictor.nodes for (predictor,) in booster._predictors)
    ]
    forest = Forest.joined(trees)
    forest.values[: len(trees[0][0])] += booster._baseline_prediction.item()
    return forest


def random_trees(rows: Floats, targets: Floats, count: int, least_leaf: int) -> Forest:
    """Grow extremely randomised trees (Geurts and others, 2006) on rows without NaN."""
    from sklearn.tree import ExtraTreeRegressor

    trees, rows, random = [], rows.astype(np.float32), np.random.RandomState(0)
    for _ in range(count):
        grower = ExtraTreeRegressor(min_samples_leaf=least_leaf, random_state=random)
        tree = grower.fit(rows, targets, check_input=False).tree_
        zeros, features = np.zeros(tree.node_count), np.maximum(tree.feature, -1)
        trees.append((features, tree.threshold, zeros, tree.children_left, tree.children_right, zeros))
    return Forest.joined(trees)
