"""What a gradient, a small eager call and the import cost: `python -m benchmarks.overheads`."""

import subprocess
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import jaxmc as mc
from benchmarks.harness import best_times

DRAWS, REPEATS = 100_000, 10
KEY, POSITIVE = jax.random.key(0), (0, jnp.inf)


def _gamma(shape: Array) -> Callable[[Array], Array]:
    return lambda x: (shape - 1) * jnp.log(x) - x


SAMPLERS: dict[str, Callable[[Array, Array, int], Array]] = {
    "ars": lambda key, a, n: mc.ars(key, _gamma(a), n, support=POSITIVE).values,
    "rejection": lambda key, a, n: (
        mc.rejection(key, _gamma(a), mc.Exponential(0.4), n, log_bound=0.8).values
    ),
    "from_log_density": lambda key, a, n: mc.from_log_density(_gamma(a), support=POSITIVE).sample(
        key, n
    ),
}


def _row(name: str) -> str:
    def mean(shape: Array, key: Array) -> Array:
        return jnp.mean(SAMPLERS[name](key, shape, DRAWS))

    shape, plain, both = jnp.asarray(2.5), jax.jit(mean), jax.jit(jax.value_and_grad(mean))
    # The mean of a Gamma rises one for one with its shape.
    assert abs(both(shape, KEY)[1] - 1) < 0.01
    calls = (
        lambda: plain(shape, KEY),
        lambda: both(shape, KEY),
        lambda: SAMPLERS[name](KEY, shape, 100),
    )
    drawn, moved, eager = (1e3 * best_times([call], REPEATS)[0] for call in calls)
    return f"| `{name}` | {drawn:.1f} ms | {moved:.1f} ms | {moved / drawn:.1f}x | {eager:.1f} ms |"


def _importing(module: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)


def main() -> None:
    """Prints a Markdown table, in float64."""
    jax.config.update("jax_enable_x64", True)
    print("| sampler | 1e5 draws | with their gradient | ratio | eager call, n = 100 |")
    print("| --- | --- | --- | --- | --- |")
    for name in SAMPLERS:
        print(_row(name))
    alone, both = best_times([_importing("jax"), _importing("jaxmc")], 5)
    print(f"\n`import jax` takes {alone:.2f} s, and `import jaxmc` {both:.2f} s.")


if __name__ == "__main__":
    main()
