"""What the user is told of each failure and doubt: the cause, and the remedy."""

from jaxmc.status.codes import Doubt, Status

# `{at}` becomes " at x = ..." where a point was recorded; `{amount}` is the Fault's figure.
# `{wider}` is the entry of WIDER for whether float64 is on.
WIDER = {
    False: "use float64 with jax.config.update('jax_enable_x64', True)",
    True: "see that no input is of single precision",
}
FAULTS = {
    Status.INVALID_PARAMETER: (
        "a parameter is NaN or out of range (such as scale <= 0, low >= high, or a rate whose "
        "counts would not fit the integers). "
        "Make the same call outside jit and vmap to see which. In a Joint, look for a "
        "parent whose draws can put its child's parameter out of range. For a family of your "
        "own, `log_prob` may not be normalised: test it with `check_univariate`."
    ),
    Status.NAN_DENSITY: (
        "the log density or its gradient is NaN{at}. If that point lies outside the "
        "density's domain, declare `support=(low, high)` or return -inf there. If it lies "
        "inside, look for NaN in the data."
    ),
    Status.INFINITE_DENSITY: (
        "the log density is +inf{at}. Look for an overflow, or put a pole at a bound of `support`."
    ),
    Status.NO_MASS: (
        "no mass found: the density or weight is zero (log -inf) at every point tried. "
        "Give a `support`, start or proposal that covers the mass."
    ),
    Status.NOT_INTEGRABLE: (
        "the density is not integrable: it does not decay{at}. Check the sign of the "
        "log density, and that it is a log, or bound it with `support`."
    ),
    Status.NOT_LOG_CONCAVE: (
        "the density is not log-concave{at} (off by {amount:.3g} on the log scale). "
        "Check that the function returns the log of the density; if it does, use "
        "`from_log_density`, `rejection` or `arms` instead."
    ),
    Status.BOUND_EXCEEDED: (
        "bound exceeded: log_density - proposal.log_prob is {amount:.6g}{at}, above "
        "`log_bound`. Raise `log_bound`, or pass None to have one found."
    ),
    Status.SQUEEZE_EXCEEDED: (
        "the squeeze is above the density: log_squeeze - log_density is "
        "{amount:.6g}{at}. Lower `log_squeeze`, or leave it out."
    ),
    Status.UNBOUNDED_RATIO: (
        "the ratio of density to proposal is unbounded (its log reached "
        "{amount:.6g}{at}): the proposal's tails are too light. Use a proposal with "
        "heavier tails, such as a Cauchy or Student-t."
    ),
    Status.LOOP_CAP: (
        "loop cap reached before enough draws were accepted (acceptance rate "
        "{amount:.3g}). Use a proposal closer to the target or a tighter bound, or raise "
        "`max_tries`."
    ),
    Status.PRECISION_LIMIT: (
        "floating point cannot resolve the density{at}: it is too narrow for its "
        "location, or its values are too large for their differences. Centre and scale the "
        "problem, or {wider}. A pmf needs `from_log_pmf`."
    ),
    Status.INVALID_WEIGHTS: (
        "a weight is NaN, infinite or negative (log weight NaN or +inf; the first is at "
        "index {amount:.0f}). Mend the code that computes the weights."
    ),
    Status.BEYOND_REACH: (
        "the masses are not summable, or reach beyond {amount:.3g}, where floats skip "
        "integers. Bound them with `support`, or {wider}."
    ),
    Status.BAD_START: (
        "the start has zero density (log -inf){at}. Start where the density is positive, "
        "and declare bounds with `support`. A discrete parameter needs `posterior` or `gibbs`."
    ),
    Status.DISCRETE_VARIABLE: (
        "the density has no mass on either side of the start, so this is no continuous variable. "
        "If it is an integer, give it a finite `support` and the update 'enumerate', or an update "
        "of your own."
    ),
    Status.NO_MODE: (
        "no mode found: the search ended{at}, where the density still rises or is flat. The "
        "posterior may be improper, which needs a prior, or have a funnel, which needs "
        "another parametrisation or MCMC, or a discrete parameter, which needs `posterior`."
    ),
    Status.BAD_UPDATE: "an update drew a value outside the support{at}. Check its formula.",
    Status.NOT_INDEPENDENT: (
        "the entries of an 'independent' block depend on each other (entry {amount:.0f} "
        "does). Leave it out of `updates`, so that they are drawn in turn."
    ),
    Status.NONFINITE_VALUE: (
        "a draw or the function's value is NaN or infinite{at}. Check the function's "
        "domain, and its data for NaN; if it overflows, work on the log scale."
    ),
    Status.NONFINITE_TRANSFORM: (
        "the function of the estimates, or its derivative, is NaN or infinite{at}. Check its "
        "domain; if an estimate is near the edge of that by chance, use more draws."
    ),
    Status.TOO_FEW_ACCEPTED: (
        "fewer than n of the proposals were accepted (acceptance rate {amount:.3g}). Raise "
        "`max_proposals` well above n over that rate, or use a tighter bound."
    ),
    Status.INVALID_LIKELIHOOD: (
        "the log likelihood of observation {amount:.0f} is NaN or infinite at a draw of "
        "positive weight. Look for missing data or an overflow, and check that the draws "
        "come from the posterior of these observations."
    ),
    Status.IMPOSSIBLE_DRAW: (
        "a draw has zero density, or is not strictly inside the support{at}. Check that the "
        "draws are of this density, and on its natural scale."
    ),
    Status.DEGENERATE_DRAWS: (
        "the draws do not vary in every direction. Leave out entries that are constant or "
        'follow from others, or name their `support`, such as "simplex".'
    ),
    Status.SINGULAR_COVARIANCE: (
        "the covariance or scale matrix is singular to rounding (rank {amount:.0f}), and draws "
        "from a box need one of full rank. Leave out coordinates that follow from others, add a "
        "little to the diagonal, or {wider}."
    ),
    Status.LOW_ACCEPTANCE: (
        "exact draws from this box are out of reach (acceptance rate about {amount:.1g}). Use "
        "`gibbs` on the uncut distribution's `log_prob`, with the box as `support`."
    ),
    Status.UNCOVERED: (
        "the density has mass outside the proposal's support{at}, which no draw can reach. Use a "
        "wider proposal or, if the density is meant to end there, declare `support=(low, high)`."
    ),
    Status.ROUNDED_TO_BOUND: (
        "many draws lie nearer to a bound than floats resolve{at}, and the function or the density "
        "still changes there. Work on the log scale, with `Gamma.log()`, `Beta.logit()`, "
        "`Dirichlet.log()` or a density of log x; or {wider}."
    ),
    Status.BLURRED_DRAWS: (
        "float32 cannot tell these draws apart: their spread is too small for their size. Subtract "
        "a constant first, or {wider}."
    ),
    Status.WRONG_TERMS: (
        "the terms that were read from the density's program do not add up to the density, so its "
        "entries cannot be redrawn together. Give it the update 'serial', or one of your own."
    ),
    Status.NOT_CONVERGED: (
        "the rule did not converge: the error of the total is {amount:.2g}, far above `tol`, and "
        "is largest here, about the mode{at}. Declare any bound of the effects in `support`, and "
        "check that their density is proper, with at most 8 modes. Otherwise raise `tol` or `n`."
    ),
    Status.TOO_FEW_WEIGHTS: (
        "too few weights are positive ({amount:.0f}) to draw n without replacement. Lower "
        "n, or use another method."
    ),
}

INTEGRAND_FAULTS = {
    Status.UNCOVERED: (
        "the proposal has no mass{at}, where the integrand has, so that part would be missing. "
        "Use a wider proposal or, if the part is not wanted, make f zero there."
    ),
    Status.INVALID_PARAMETER: (
        "a bound or a parameter of the proposal is NaN or out of range. Make the same call "
        "outside jit and vmap to see which."
    ),
    Status.NAN_DENSITY: (
        "f is NaN{at}, next to where it has mass. Check its domain against `low` and `high`, and "
        "its data for NaN."
    ),
    Status.INFINITE_DENSITY: (
        "f is infinite{at}, next to where it has mass. If that is a pole, split the range there. "
        "If it is an overflow, return the log of f and pass log=True."
    ),
    Status.NO_MASS: (
        "no mass found: f is zero at every point tried. Give bounds or a `proposal` close round "
        "its mass or, if it underflows, return its log and pass log=True."
    ),
    Status.NOT_INTEGRABLE: (
        "f is not integrable: its size does not decay{at}, or has too strong a pole. Check "
        "its formula and its bounds."
    ),
    Status.PRECISION_LIMIT: (
        "floating point cannot resolve f{at}: it is too narrow for its location. Centre and scale "
        "the variable, or {wider}."
    ),
}

GROUP_FAULTS = {
    Status.NAN_DENSITY: (
        "the log density is NaN or +inf{at}, or next to the mass about it. Declare any bound of "
        "the effects in `support`, and look for NaN in the data, a parameter out of range, or a "
        "formula that overflows, such as log(1 - sigmoid(x)). Check its sign; or {wider}."
    ),
    Status.BAD_START: (
        "`init` has zero density (log -inf){at}. Start where the density is positive, and check "
        "that the data are possible. The effects must be continuous."
    ),
    Status.LOW_ACCEPTANCE: (
        "too few proposals were accepted to draw the effects. Leave `draws` out, and use `gibbs`."
    ),
    Status.NOT_INDEPENDENT: (
        "the term depends on the effects of another group. Check the indices given to "
        "`segment_sum`. Effects that share a row of data, or a prior, belong in one group."
    ),
    Status.NOT_INTEGRABLE: (
        "the density does not decay as far as floats reach. Give the effects a proper prior, "
        "check its sign, or {wider}."
    ),
    Status.PRECISION_LIMIT: (
        "floating point cannot resolve the density{at}: it is too narrow for its location. "
        "Write the effects as mean + sigma * z, or {wider}."
    ),
}

DOUBTS = {
    Doubt.TOO_FEW_DRAWS: "too few draws to judge the error; use more",
    Doubt.LOW_ESS: ("the effective sample size (ESS) is tiny; use more draws or a better proposal"),
    Doubt.HEAVY_WEIGHTS: (
        "the weights are heavy-tailed (high Pareto k); use a proposal with heavier "
        "tails, closer to the target"
    ),
    Doubt.HEAVY_TERMS: (
        "the averaged terms are heavy-tailed (Pareto k above 0.5), so their variance "
        "may be infinite and the MCSE too small; use a proposal that follows the integrand"
    ),
    Doubt.TOLERANCE_MISSED: (
        "the tolerance was not reached; raise it, allow more draws or cells, give a table its "
        "`breakpoints`, or if rounding is the cause {wider}"
    ),
    Doubt.WRONG_MEAN: (
        "the draws belie a control variate's stated mean, or a conditional expectation; "
        "check its formula"
    ),
    Doubt.NEEDS_MCMC: (
        "no good proposal was found, as happens in many dimensions, on a thin curved ridge or with "
        "an improper posterior; reparametrise, `marginalize` latent variables, or use MCMC "
        "(`gibbs`, NumPyro, BlackJAX) and `bridge`"
    ),
    Doubt.NOT_QUADRATIC: (
        "the log density is far from quadratic at its mode; use `adaptive_importance`"
    ),
    Doubt.NO_HITS: (
        "no hit: no draw reached the event, or `f` (which takes one draw at a time) was always 0, "
        "so only an upper bound is known; use more draws or `rare_event`"
    ),
    Doubt.PRECISION_LIMIT: (
        "rounding is large beside the answer's error, a map saturates or the answer underflows; "
        "centre and scale the problem, work with logs, or {wider}"
    ),
    Doubt.UNRESOLVED: (
        "the points are too far apart for the function (a narrow peak, fast swings or a "
        "strong pole); raise n, or narrow the bounds"
    ),
    Doubt.MASS_AT_EDGE: (
        "mass lies at the edge of the grid; widen the bounds or, if the density ends there, "
        "declare `support=(low, high)`"
    ),
    Doubt.INFLUENTIAL_OBSERVATION: (
        "leaving out an observation moves the posterior too far (high Pareto k); fit again "
        "without each such observation, or use a model that expects outliers; weighted draws "
        "need their `log_weights`"
    ),
    Doubt.HIGH_R_HAT: (
        "the chains, or their halves, disagree (high R-hat); run them for longer, "
        "reparametrise, or look for separated modes"
    ),
    Doubt.WRONG_DRAWS: (
        "the draws do not follow this density; check that both have the same model, data and "
        "scale, and that the chains have converged"
    ),
    Doubt.UNSETTLED: (
        "the search for modes did not settle, so mass may be missing; narrow the prior, break "
        "the model's symmetries, allow more evaluations, compare several keys, or use MCMC"
    ),
    Doubt.UNCOVERED: (
        "there is mass far from all the draws, such as another mode, and it is missing from the "
        "result; widen the proposal or the bounds, declare the `support`, or use `posterior`"
    ),
    Doubt.NOT_LINEAR: (
        "the function of the estimates is far from linear within their errors, so the delta "
        "method does not hold; use more draws, or map the ends of an `interval()`"
    ),
    Doubt.STUCK_CHAIN: (
        "a chain, or a continuous variable in all chains, never moved; check its start and its "
        "updates, and whether it is discrete"
    ),
    Doubt.DEPLETED_WEIGHTS: (
        "drawing this many without replacement uses up the heavy draws, which biases "
        "estimates; keep n far below the ESS, or use another method"
    ),
}
