"""A Sample's draws, handed to pandas and ArviZ."""

from typing import Any

import numpy as np

from jaxmc.core.hints import optional_library
from jaxmc.estimation.display.columns import distinct, named_columns, named_leaves, require_single
from jaxmc.estimation.draws import Draws


def chain_count(sample: Draws) -> int | None:
    """How many Markov chains made the draws; None if they were made otherwise."""
    design: Any = sample._design
    return int(design.count) if design.serial else None


def data_frame(sample: Draws) -> Any:
    """The frame behind `Sample.to_pandas`."""
    require_single(sample, "to_pandas()")
    pd = optional_library("pandas", "to_pandas()")
    columns = list(named_columns(sample.values).items())
    if sample.log_weights is not None:
        columns.append(("log_weight", np.asarray(sample.log_weights)))
    index = pd.RangeIndex(sample._size, name="draw")
    if chains := chain_count(sample):
        levels = range(chains), range(sample._size // chains)
        index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
    return pd.DataFrame(distinct(columns), index=index, copy=True)


def inference_data(sample: Draws) -> Any:
    """The object behind `Sample.to_arviz`."""
    require_single(sample, "to_arviz()")
    if sample.log_weights is not None:
        raise ValueError(
            "These draws are weighted, and ArviZ would ignore the weights. Use "
            "sample.resample(key, n).to_arviz(), or to_pandas(), which keeps them."
        )
    az = optional_library("arviz", "to_arviz()")
    chains = chain_count(sample) or 1
    shape = chains, sample._size // chains
    posterior = distinct(
        [
            (name, np.array(x).reshape(shape + x.shape[1:]))
            for name, x in named_leaves(sample.values)
        ]
    )
    if taken := {"chain", "draw"} & set(posterior):
        raise ValueError(f"ArviZ keeps the name {min(taken)!r} for an axis. Rename that variable.")
    if az.__version__.startswith("0."):
        return az.from_dict(posterior=posterior)
    return az.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"])
