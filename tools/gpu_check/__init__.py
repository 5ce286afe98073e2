"""Compiles every function for an H100, on a machine that need not have one. Nothing is run."""

import os

# The plugin would look for a GPU, and LLVM's optimiser changes none of the figures.
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "1",
    "XLA_FLAGS": "--xla_backend_optimization_level=0",
}
