"""Where each channel lies on the grids of OT Bioelettronica, up to a rotation or a mirror image."""

import re
from collections.abc import Sequence

import numpy as np

GRID_CODE = re.compile(r"(GR|HD)\d+M[ML](1305|0808|0804)")


def grid_positions(title: str) -> np.ndarray | None:
    """The (row, column) of each channel of the grid whose code, as GR08MM1305, is in `title`."""
    if not (code := GRID_CODE.search(title)):
        return None
    family, size = code.groups()
    if size == "1305":  # the first corner has no electrode
        column, row = np.divmod(np.arange(1, 65), 13)
        if family == "GR":  # wired down one column and up the next
            row = np.where(column % 2, 12 - row, row)
    else:
        column, row = np.divmod(np.arange(8 * int(size[2:])), 8)
    return np.column_stack([row, column])


def layout(groups: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """Grids and positions, from the name of each channel's group. Channels are in wiring order."""
    titles = list(dict.fromkeys(groups))
    grids = np.array([titles.index(group) for group in groups])
    positions = np.empty((len(groups), 2), np.int64)
    for grid, title in enumerate(titles):
        known = grid_positions(title)
        if known is None or len(known) != np.sum(grids == grid):
            return grids, None
        positions[grids == grid] = known
    return grids, positions
