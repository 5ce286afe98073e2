"""All the rows, and how the command line picks among them."""

import argparse

from benchmarks import (
    ars,
    box_probabilities,
    counts_and_shares,
    gamma,
    gibbs,
    inversion,
    paths,
    posteriors,
    psis,
    rejection,
    sobol,
    tables,
)
from benchmarks.harness import Row

ROWS = {
    row.name: row
    for topic in (
        *(ars, rejection, inversion, gamma, counts_and_shares),
        *(tables, sobol, psis, posteriors, gibbs, paths, box_probabilities),
    )
    for row in topic.ROWS
}


def chosen_rows(parser: argparse.ArgumentParser) -> tuple[list[Row], argparse.Namespace]:
    """Reads the command line: the rows that it names, or all; and its options."""
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=7, help="timed runs of each job")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row named {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    return [ROWS[name] for name in options.rows or ROWS], options
