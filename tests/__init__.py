"""The tests. `benchmarks.gpu` borrows the problems of `contract/`, and the oracles."""
