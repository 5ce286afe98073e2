"""What a plot shows, read back from its axes."""

import numpy as np
import pytest

# For tests whose time goes on compiling, and whose plotting is in NumPy's float64 either way.
float32_only = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def labelled(ax, label):
    (artist,) = (x for x in [*ax.lines, *ax.collections] if x.get_label().startswith(label))
    return artist


def bars(ax, index=0):
    heights, edges, _ = ax.patches[index].get_data()
    return heights, edges


def remarks(ax):
    return ax.get_title("right")
