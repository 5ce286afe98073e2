"""Tables that rank models, by cross-validation or by evidence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmc.estimation.display.columns import has_values
from jaxmc.estimation.display.printing import verdict
from jaxmc.estimation.display.summary import Summary, significant_cells, tenths
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.loo import LeaveOneOut
from jaxmc.estimation.sample import Sample
from jaxmc.status import on_host

Table = tuple[list[str], dict[str, np.ndarray], dict[str, list[str]]]


@on_host
def compare(models: Mapping[str, LeaveOneOut | Estimate | Sample]) -> Summary:
    """Ranks models of the same observations, best first, by their elpd or by their evidence.

    The standard error of a difference in elpd comes from the differences of single observations,
    so it is usually far below either model's own. It is too small with fewer than about 100
    observations, or for models whose elpd differ by less than about 4.

    The error of a log Bayes factor is Monte Carlo error alone, for runs with different keys.

    Args:
        models: By name, results of `loo`, or else Estimates of log Z or Samples that have one.
            An unreliable one gives a warning.

    Returns:
        A table of NumPy arrays; under `jit`, subtract `pointwise` or `value`. For `loo` its columns
        are `elpd_diff` and `se_diff`, against the best model, and `elpd`, `se` and `p_loo`.
        For evidences they are `log_bayes_factor` and `mcse_diff`, against the best model,
        `log_evidence`, `mcse`, and the `probability` of each model if all had equal odds before.

    Raises:
        SamplingError: A result carries a failure.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> y, z = jnp.linspace(-2, 2, 25), mc.Normal(0, 0.2).sample(jax.random.key(0), 4000)
        >>> def fit(sd):
        ...     return mc.loo(jax.vmap(lambda mean: mc.Normal(mean, sd).log_prob(y))(sd * z))
        >>> mc.compare({"wide": fit(3), "narrow": fit(1)}).names
        ['narrow', 'wide']
    """
    fits: dict[str, Any] = {
        name: x.log_normalizer if isinstance(x, Sample) else x
        for name, x in (models if isinstance(models, Mapping) else {"": None}).items()
    }
    kinds = {type(x) for x in fits.values()}
    if not (kinds <= {LeaveOneOut} or kinds == {Estimate}):
        raise TypeError(
            'models must map names to results of loo, as in {"name": mc.loo(...)}, or else all '
            "to Estimates of log Z or to Samples with a `log_normalizer`."
        )
    if not has_values(list(fits.values())):
        raise TypeError("compare needs numbers. Return the results from jit or vmap first.")
    names, columns, cells = (_by_evidence if Estimate in kinds else _by_elpd)(fits)
    notes = [f"{name} is {verdict(fits[name])}" for name in names if verdict(fits[name])]
    return Summary([str(name) for name in names], columns, cells, "\n".join(notes))


def _by_evidence(fits: Mapping[str, Estimate]) -> Table:
    for name, fit in fits.items():
        if getattr(fit.value, "shape", None) != ():
            raise ValueError(
                f"The log evidence of {name!r} must be one number, not a batch from vmap."
            )
    names = sorted(fits, key=lambda name: -float(fits[name]._reported(True).value))
    values, errors = np.array([(fits[name].value, fits[name].mcse) for name in names], float).T
    gaps, gap_errors = values - values[0], np.append(0, np.hypot(errors[1:], errors[0]))
    chances = np.exp(gaps) / np.exp(gaps).sum()
    columns = {
        "log_bayes_factor": gaps,
        "mcse_diff": gap_errors,
        "log_evidence": values,
        "mcse": errors,
        "probability": chances,
    }
    cells = [
        significant_cells(x, error, part)
        for x, error in ((gaps, gap_errors), (values, errors))
        for part in (0, 1)
    ]
    return names, columns, dict(zip(columns, [*cells, [f"{x:.2g}" for x in chances]], strict=True))


def _by_elpd(fits: Mapping[str, LeaveOneOut]) -> Table:
    shapes = {name: fit.pointwise.shape for name, fit in fits.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(
            "compare needs at least one model, none a batch from vmap, with the same observations, "
            f"not pointwise shapes {shapes}."
        )
    names = sorted(fits, key=lambda name: -float(fits[name]._reported(True).elpd))
    pointwise = np.array([fits[name].pointwise for name in names], float)
    gaps, count = pointwise - pointwise[0], pointwise.shape[1]
    columns = {
        "elpd_diff": gaps.sum(axis=1),
        "se_diff": np.sqrt(count * gaps.var(axis=1, ddof=1)) if count > 1 else gaps[:, 0] * np.nan,
        **{
            x: np.array([getattr(fits[name], x) for name in names], float)
            for x in ("elpd", "se", "p_loo")
        },
    }
    cells = {
        heading: tenths(values, columns["se_diff" if "diff" in heading else "se"])
        for heading, values in columns.items()
    }
    return names, columns, cells
