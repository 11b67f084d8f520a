"""The one rule that turns a network's output into a class."""

import numpy as np


def predict(output: np.ndarray) -> np.ndarray:
    """(batch, time, *output) to the index of the largest sum over time; the first, on a tie."""
    return output.sum(axis=1, dtype=np.float64).reshape(len(output), -1).argmax(axis=1)


def label_misfit(labels: np.ndarray, outputs: int) -> str | None:
    """Why predictions cannot be scored against these classes, if they cannot."""
    if outputs == 1:
        return "The network has one output, so it does not choose among classes."
    if (largest := int(np.max(labels))) >= outputs:
        return (
            f"The data has the class {largest}, and the network's {outputs} outputs are classes "
            f"0 to {outputs - 1}. Number the classes from 0."
        )
    return None
