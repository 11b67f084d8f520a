"""The one rule that turns a network's output into a class."""

import numpy as np


def predict(output: np.ndarray) -> np.ndarray:
    """(batch, time, *output) to the index of the largest sum over time; the first, on a tie."""
    return output.sum(axis=1, dtype=np.float64).reshape(len(output), -1).argmax(axis=1)
