"""Views of results, drawn with matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Those that take a Sample
plot the outputs of `f`, by default the draws themselves, and `names` picks among them as
`Sample.summary` names them: `"tau"`, `"beta[0]"`, or `"beta"` for all its entries.

A result that failed raises its `SamplingError`, and one with batch axes from `vmap` a `ValueError`.
One that is not `.reliable` is drawn, with its doubts above the plot.
"""

from jaxmc.core.hints import optional_library as _optional_library

_optional_library("matplotlib", "jaxmc.plot")

# ruff: noqa: E402
from jaxmc.plot._convergence import convergence
from jaxmc.plot._histogram import histogram
from jaxmc.plot._hull import hull
from jaxmc.plot._pairs import pairs
from jaxmc.plot._pareto_k import pareto_k
from jaxmc.plot._points import points
from jaxmc.plot._rejection import rejection
from jaxmc.plot._running import running, running_ess
from jaxmc.plot._trace import trace
from jaxmc.plot._weights import weights

__all__ = [
    "convergence",
    "histogram",
    "hull",
    "pairs",
    "pareto_k",
    "points",
    "rejection",
    "running",
    "running_ess",
    "trace",
    "weights",
]
