"""The soft sensor that a plant would commission otherwise: PLS on the tags, plus a filtered lab bias."""

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import StandardScaler

from stirsense.scoring.baselines import BIAS_GAIN

FEWEST_RESULTS = 10  # before which it holds the last
REFIT_GROWTH = 1.1  # it is fitted again whenever the results have grown by this factor
MOST_COMPONENTS = 6
GAINS = (0.1, BIAS_GAIN, 0.6, 1.0)
FOLDS = KFold(5)
LAGS = (0, 2, 8)  # time constants of the tags' filters, in rows


def cleaned_tags(plant):
    """A tag that is missing or outside its configured range holds its last reading."""
    columns = []
    for name in plant.tags:
        source = plant.unit.sources[name]
        tag = plant.readings[name] * source.scale + source.offset
        low, high = source.range or (-np.inf, np.inf)
        sound = (low <= tag) & (tag <= high)
        columns.append(tag[np.maximum.accumulate(np.where(sound, np.arange(len(tag)), np.argmax(sound)))])
    return np.column_stack(columns)


def filtered(values, gain, runs):
    """A first-order filter that starts anew in each run."""
    out = values.copy()
    for row in np.flatnonzero(runs[1:] == runs[:-1]) + 1:
        out[row] = out[row - 1] + gain * (values[row] - out[row - 1])
    return out


def clipped(values, past):
    """Keeps a tag that fell to zero, or a slip of the lab's, near what the past has seen."""
    low, high = np.percentile(past, [5, 95], axis=0)
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)


def candidates(choices, rows):
    for features in choices:
        features = clipped(features, features[rows])
        # PLS fails on more components than a fold has directions, as while a tag stands still.
        folds = (StandardScaler().fit_transform(features[rows[train]]) for train, _ in FOLDS.split(rows))
        most = min(MOST_COMPONENTS, *(np.linalg.matrix_rank(fold, tol=1e-6) for fold in folds))
        for components in range(1, most + 1):
            yield features, PLSRegression(components, scale=True)


def commission(choices, rows, results, runs):
    """The model's value at every row, and the bias's gain, that did best in blocked cross-validation."""
    trials = []
    for features, model in candidates(choices, rows):
        residuals = results - cross_val_predict(model, features[rows], results, cv=FOLDS)
        for gain in GAINS:
            errors = residuals[1:] - filtered(residuals, gain, runs)[:-1]
            trials.append((np.sum(errors[runs[1:] == runs[:-1]] ** 2), features, model, gain))
    _, features, model, gain = min(trials, key=lambda trial: trial[0])
    return model.fit(features[rows], results).predict(features), gain


def pls_with_bias(plant, lab):
    """Its estimate at each row, from the results given in earlier rows."""
    tags, given = cleaned_tags(plant), plant.given_rows(lab)
    lagged = [filtered(tags, 1 / (1 + lag), plant.runs) for lag in LAGS]
    choices = [*lagged, np.hstack(lagged)]
    results, runs = plant.results(lab)[given], plant.runs[given]
    known = np.searchsorted(given, np.arange(len(tags)))
    estimates = np.append(np.nan, results)[known]
    count = FEWEST_RESULTS
    while count <= len(given):
        trusted = clipped(results, results[:count])
        model, gain = commission(choices, given[:count], trusted[:count], runs[:count])
        bias = filtered(trusted - model[given], gain, runs)
        later = known >= count
        estimates[later] = np.maximum(model[later] + bias[known[later] - 1], 0)
        count = int(np.ceil(REFIT_GROWTH * count))
    return estimates
