"""Run the network on Lava: python run.py INPUT.npy OUTPUT.npy

The input is (batch, time, *input), in a .npy file or as `x` in a .npz file.
"""

import sys

import lava_fixes  # noqa: F401 - it must come before Lava
import network
import numpy as np
from host import Runner

INPUT_LIMIT = 32767  # of a fixed-point input


def run(x: np.ndarray) -> np.ndarray:
    """Real windows (batch, time, *input), each from rest, to (batch, time, *output)."""
    if x.shape[2:] != network.INPUT_SHAPE or not x.size or not np.isfinite(x).all():
        raise ValueError(
            f"the input has shape {x.shape}. Give finite values of shape "
            f"(batch, time, {', '.join(map(str, network.INPUT_SHAPE))})"
        )
    frames = x.astype(np.float32).reshape(*x.shape[:2], -1)
    if network.DTYPE is np.int32:
        whole = np.rint(frames / np.float32(network.INPUT_SCALE)).clip(-INPUT_LIMIT, INPUT_LIMIT)
        if network.INPUT_SCALE == 1 and (whole != frames).any():
            raise ValueError(f"this network takes whole numbers up to {INPUT_LIMIT} as its input")
        frames = whole
    with Runner(network) as runner:
        y, _ = runner.run(frames)
    y = y.astype(np.float32) * np.asarray(network.OUTPUT_SCALE, np.float32)
    return y.reshape(*x.shape[:2], *network.OUTPUT_SHAPE)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        stored = np.load(sys.argv[1])
        np.save(sys.argv[2], run(stored if isinstance(stored, np.ndarray) else stored["x"]))
    except (EOFError, KeyError, OSError, RuntimeError, ValueError) as error:
        sys.exit(f"error: {error}")
