"""The per-axis map: fits a proposal to the size of an integrand over a box.

On a line, the first round has nodes at all distances from 0 and from finite bounds, and on a finite
range a uniform grid too. Further rounds go to the mass and to every peak that is not resolved. The
proposal is continuous, passes through the nodes, and keeps about 12% of its mass for the tails and
the rest of the range.

In several dimensions, the first round has uniform points and points at all scales about 0. From the
highest, the pilot ascends by sections along each axis. Their product is one component, and a
Student-t from the curvature is another, for tilted peaks; beyond 48 dimensions a tilt is learnt
from trials alone. A point that leads away from every known peak starts a new ascent, for up to 8
peaks. Trials then refit the mixture by EM, which for a product is the step of VEGAS (Lepage 2021).
The mixture is used if it lowers the variance enough, or finds mass that uniform points missed. One
point in 16 stays uniform or, on an infinite box, heavy-tailed.
"""
