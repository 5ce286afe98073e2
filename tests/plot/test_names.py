"""A user's names stay text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import jaxmc as mc

NAME = "$x_$"


@pytest.mark.parametrize("plot", ["histogram", "pairs", "points", "trace", "running"])
def test_dollar_signs_are_no_formula(plot):
    x = np.random.default_rng(0).normal(size=(2, 400))
    options = {} if plot in ("pairs", "trace") else {"label": NAME}
    getattr(mc.plot, plot)(mc.as_sample({NAME: x[0], "y": x[1]}, chains=2), **options)
    plt.gcf().draw_without_rendering()
    assert any(r"\$x_\$" in text.get_text() for text in plt.gcf().findobj(Text))
