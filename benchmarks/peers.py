"""What Subspan is compared with."""

import warnings

import numpy as np
import pandas as pd
from scipy.interpolate import griddata


def iterative_imputer(target):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    with warnings.catch_warnings(action="ignore"):
        return IterativeImputer().fit_transform(_without_empty_columns(target))


def knn_imputer(target):
    from sklearn.impute import KNNImputer

    return KNNImputer().fit_transform(_without_empty_columns(target))


def _without_empty_columns(target):
    """The imputers would drop them."""
    return np.where(np.isnan(target).all(axis=0), np.nanmean(target), target)


def interpolations(target):
    """Linear: down the columns, along the rows, and over the plane."""
    seen, cells = ~np.isnan(target), tuple(np.indices(target.shape))
    nearest, plane = (griddata(np.argwhere(seen), target[seen], cells, how) for how in ("nearest", "linear"))
    lines = [pd.DataFrame(target).interpolate(axis=axis, limit_direction="both") for axis in (0, 1)]
    return [np.where(np.isnan(estimate), nearest, estimate) for estimate in (*lines, plane)]


def pooled_ridge(sites, target):
    """Regress the target on the sites' raw matrices, which a federation may not do."""
    from sklearn.linear_model import RidgeCV

    table = pd.DataFrame(np.concatenate(sites).reshape(-1, target.size))
    mean = table.mean().fillna(table.mean(axis=None))
    features, values = (table - mean).fillna(0).to_numpy().T, target.ravel() - mean.to_numpy()
    seen = ~np.isnan(values)
    features = np.column_stack([features, mean])
    model = RidgeCV(features.var() * np.logspace(-4, 4, 17)).fit(features[seen], values[seen])
    return (mean.to_numpy() + model.predict(features)).reshape(target.shape)


def tucker_slice(matrices, ranks):
    """The first slice of TensorLy's masked Tucker decomposition of the stacked observations."""
    import tensorly
    from tensorly.decomposition import tucker

    sums, counts = np.zeros((2, len(matrices), *matrices[0].shape))
    for layer, matrix in enumerate(matrices):
        np.add.at(sums[layer], (matrix.rows, matrix.columns), matrix.values)
        np.add.at(counts[layer], (matrix.rows, matrix.columns), 1)
    parts = tucker(sums / np.maximum(counts, 1), ranks, mask=(counts > 0) * 1.0, random_state=0)
    return tensorly.tucker_to_tensor(parts)[0]


def plain_summary(observations, rank, folds=5):
    """The paper's steps at a site, in plain NumPy."""
    cells, values = np.array([observations.rows, observations.columns]), observations.values
    total = np.zeros(observations.shape)
    for fold in range(folds):
        held = np.arange(len(values)) % folds == fold
        crude = _plain_fit(*cells[:, ~held], values[~held], total.shape, rank)
        total += crude + _scaled(*cells[:, held], values[held] - crude[tuple(cells[:, held])], total.shape)
    left, _, right = np.linalg.svd(total / folds)
    return left[:, :rank], right[:rank].T


def _plain_fit(rows, columns, values, shape, rank):
    """The paper's Grassmannian descent with a step of 0.5, until it gains less than 0.1% a step."""
    left, _, right = np.linalg.svd(_scaled(rows, columns, values, shape))
    left, right, best, least = left[:, :rank], right[:rank].T, None, np.inf
    for _ in range(100):
        design = (left[rows, :, None] * right[columns, None]).reshape(len(values), -1)
        core = np.linalg.solve(design.T @ design, design.T @ values)
        residuals = values - design @ core
        if residuals @ residuals > 0.999 * least:
            break
        best, least = left @ core.reshape(rank, rank) @ right.T, residuals @ residuals
        turn_left, strengths, turn_right = np.linalg.svd(core.reshape(rank, rank))
        left, right, gradient = (
            left @ turn_left,
            right @ turn_right.T,
            _scaled(rows, columns, residuals, shape),
        )
        left, right = (
            np.linalg.qr(left + 0.5 * gradient @ right / strengths)[0],
            np.linalg.qr(right + 0.5 * gradient.T @ left / strengths)[0],
        )
    return best


def _scaled(rows, columns, values, shape):
    size = shape[0] * shape[1]
    return np.bincount(rows * shape[1] + columns, values, size).reshape(shape) * size / len(values)
