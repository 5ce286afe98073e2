"""The parts from which proposals are fitted. `posterior` and its like are recipes over them.

A `Target` is a log density of unconstrained vectors, and every part works on such vectors, one a
row. A `Proposal` carries the result back to the user's own scale. Nothing here is differentiable:
fit first, and then differentiate the estimator that takes the proposal.
"""

from jaxmc.adapt.annealing import Annealing, AnnealingState
from jaxmc.adapt.axes.fit import fit_axes
from jaxmc.adapt.defensive import defend
from jaxmc.adapt.em import em_step, fit_mixture
from jaxmc.adapt.local_modes import add_modes, local_maxima
from jaxmc.adapt.loop import run
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.multistart import Multistart, MultistartState
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.refitting import Refitting, RefittingState
from jaxmc.adapt.sweep import Sweep
from jaxmc.adapt.target import Target
from jaxmc.adapt.transport import TriangularMap, fit_transport
from jaxmc.adapt.whitening import AffineMap

__all__ = [
    "AffineMap",
    "Annealing",
    "AnnealingState",
    "Multistart",
    "MultistartState",
    "Proposal",
    "Refitting",
    "RefittingState",
    "StudentMixture",
    "Sweep",
    "Target",
    "TriangularMap",
    "add_modes",
    "defend",
    "em_step",
    "fit_axes",
    "fit_mixture",
    "fit_transport",
    "local_maxima",
    "run",
]
