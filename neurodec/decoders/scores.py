"""Accuracy with its confusion matrix, and the errors of a continuous estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, class_count: int) -> np.ndarray:
    """Counts of windows: a row for each true class, a column for each predicted one."""
    cells = np.asarray(truth, np.int64) * class_count + np.asarray(predicted, np.int64)
    return np.bincount(cells, minlength=class_count**2).reshape(class_count, class_count)


def class_scores(
    truth: np.ndarray, predicted: np.ndarray, classes: Sequence[str]
) -> dict[str, Any]:
    """Plain values, ready for JSON. `chance` is the score of always naming the commonest class."""
    confusion = confusion_matrix(truth, predicted, len(classes))
    totals = confusion.sum(axis=1)
    recall = {
        name: float(confusion[index, index] / totals[index])
        for index, name in enumerate(classes)
        if totals[index]
    }
    return {
        "accuracy": float(np.trace(confusion) / len(truth)),
        "balanced_accuracy": float(np.mean(list(recall.values()))),
        "chance": float(totals.max() / len(truth)),
        "windows": len(truth),
        "classes": list(classes),
        "recall": recall,
        "confusion": confusion.tolist(),
    }


def regression_scores(truth: np.ndarray, estimate: np.ndarray) -> dict[str, Any]:
    """Errors in the target's own unit. `r2` and `correlation` are absent where undefined."""
    truth = np.asarray(truth, np.float64).reshape(len(truth), -1)
    estimate = np.asarray(estimate, np.float64).reshape(truth.shape)
    error = estimate - truth
    scores: dict[str, Any] = {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "mean_absolute_error": float(np.mean(np.abs(error))),
        "target_range": [float(truth.min()), float(truth.max())],
        "windows": len(truth),
    }
    wanted, given = truth - truth.mean(axis=0), estimate - estimate.mean(axis=0)
    if (spread := np.sum(wanted**2)) > 0:
        scores["r2"] = float(1 - np.sum(error**2) / spread)
        if (own := np.sum(given**2)) > 0:
            scores["correlation"] = float(np.sum(wanted * given) / np.sqrt(spread * own))
    return scores
