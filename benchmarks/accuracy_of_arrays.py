"""The worst error in `log_prob` of the families of vectors and matrices, at their own draws."""

from typing import Any

import jax
import mpmath as mp
import numpy as np

import jaxmc as mc
from jaxmc.tracing.versions import enable_x64

SHARES = np.array([1, 2, 5]) / 8
SCALE = np.array([[2, 0.5, -0.25], [0.5, 1, 0.25], [-0.25, 0.25, 3]])


def _dirichlet(size: float, x: Any) -> Any:
    alpha = [size * mp.mpf(p) for p in SHARES]
    terms = ((a - 1) * mp.log(v / sum(x)) - mp.loggamma(a) for a, v in zip(alpha, x, strict=True))
    return mp.loggamma(size) + sum(terms)


def _multinomial(n: int, x: Any) -> Any:
    terms = (k * mp.log(p) - mp.loggamma(k + 1) for k, p in zip(x, SHARES, strict=True))
    return mp.loggamma(n + 1) + sum(terms)


def _wishart(df: float, x: Any) -> Any:
    scale = mp.matrix(SCALE.tolist())
    trace = sum((scale**-1 * x)[i, i] for i in range(3))
    log_gamma = 1.5 * mp.log(mp.pi) + sum(mp.loggamma((df - i) / 2) for i in range(3))
    return ((df - 4) * mp.log(mp.det(x)) - trace - df * mp.log(mp.det(2 * scale))) / 2 - log_gamma


def _lkj(eta: float, x: Any) -> Any:
    mass = mp.beta(0.5, eta + 0.5) ** 2 * mp.beta(0.5, eta)
    return (eta - 1) * mp.log(mp.det(x)) - mp.log(mass)


FAMILIES: dict[str, tuple[Any, Any, tuple[float, ...]]] = {
    "Dirichlet": (lambda size: mc.Dirichlet(size * SHARES), _dirichlet, (2**-7, 8, 2**20)),
    "Multinomial": (lambda n: mc.Multinomial(n, SHARES), _multinomial, (3, 1000, 2**20)),
    "Wishart": (lambda df: mc.Wishart(df, SCALE), _wishart, (6, 100, 2**14)),
    "LKJ": (lambda eta: mc.LKJ(3, eta), _lkj, (2, 100, 2**14)),
}


def worst_error(name: str, parameter: float) -> float:
    """Over 50 draws, as a share of 1 + |log_prob|."""
    make, reference, _ = FAMILIES[name]
    x = make(parameter).sample(jax.random.key(0), 50)
    found = np.asarray(make(parameter).log_prob(x), float)
    with mp.workdps(60):
        truth = np.array([reference(parameter, mp.matrix(row)) for row in x.tolist()], float)
    return float(np.max(np.abs(found - truth) / (1 + np.abs(truth))))


def main() -> None:
    """One Markdown row a family."""
    for name, (_, _, parameters) in FAMILIES.items():
        cells = [name, ", ".join(f"{x:.2g}" for x in parameters)]
        for wide in (True, False):
            with enable_x64(wide):
                cells.append(", ".join(f"{worst_error(name, x):.0e}" for x in parameters))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
