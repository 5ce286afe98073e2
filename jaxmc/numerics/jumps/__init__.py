"""The part of an integral's derivatives that comes from jumps and kinks that move.

`jax.grad` holds every point to the branch that it took. If the place r of a switch moves with a
parameter, the points between the old place and the new one change branch, and the integral gains

    S = the integral from r(0) to r(parameter) of (F below - F above).

S is zero, and its derivatives are the missing terms: Leibniz's at a jump, and at a kink one for the
second derivative. Where F is smooth across the switch they vanish.

In several dimensions S is integrated over the switch's surface. Random lines cross a piece of it in
proportion to |normal . direction|, so each crossing is divided by the mean of that over the
directions (Crofton's formula). That leaves out the surface's curvature and corners, which matter
from the order after the first at which S is not zero.

`tracing.integrand` exposes the switches, `crossings` finds them along lines, `edges` measures the
function on their two sides, and `terms` makes S of that.

In one dimension the term is exact for up to 16 thresholds, or n / 16 up to 256, and is sampled
beyond that. The search takes 3,000 to 80,000 evaluations, by n. In several dimensions the term is
unbiased, from one crossing for every 8 draws. It takes about 20 n evaluations or, from n = 8,192,
an eighth of that if no jump is found. The function is measured on both sides of each threshold, so
one with cases but no jump, such as Huber's loss, keeps its pathwise gradient exactly.

References:
    Lee, Yu and Yang (2018). Reparameterization gradient for non-differentiable models.
"""
