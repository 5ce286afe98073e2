"""A progress bar for a compiled loop. It is the only host callback, and is never on by default."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.hints import optional_library
from jaxmc.tracing.callbacks import host_effect

_UPDATES = 100


@dataclasses.dataclass(frozen=True)
class Progress:
    """Shows how many of `total` steps a loop has made."""

    label: str
    total: int
    _open: list[Any] = dataclasses.field(default_factory=list, compare=False)

    @staticmethod
    def wanted(shown: bool, label: str, total: int) -> "Progress | None":
        """A bar if one was asked for."""
        if not shown:
            return None
        optional_library("tqdm", "progress=True")
        return Progress(label, total)

    def tick(self, done: Array, last: Array | bool = False, shown: Array | bool = True) -> None:
        """Reports, now and then, that `done` steps are complete.

        `last` ends the bar early. Of several devices, only one should have `shown` true.
        """
        last = jnp.asarray(last) | (done == self.total)
        due = ((done % max(self.total // _UPDATES, 1) == 0) | last) & shown
        jax.lax.cond(due, lambda: host_effect(self._show, done, last, due), lambda: None)

    def _show(self, done: Any, last: Any, due: Any) -> None:
        from tqdm.auto import tqdm

        if not due:  # Under vmap, a `cond` runs both of its branches.
            return
        if not self._open:
            self._open.append(tqdm(total=self.total, desc=self.label))
        bar = self._open[0]
        bar.update(max(int(done) - bar.n, 0))
        if last:
            self._open.pop().close()
