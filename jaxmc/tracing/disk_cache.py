"""Compiled code that outlives the process."""

import os
import pathlib
import sys
import tempfile
import warnings

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmc.tracing.versions import unpack_cache_entry


def use_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keeps compiled code on disk, so that later processes need not compile it again.

    It turns on JAX's persistent cache, for short compilations too. That is a setting of the whole
    process. jaxmc's eager programs hold no density, so they serve every later one. An entry that
    was cut short is removed, with one warning. To free the space, delete the folder.

    Args:
        folder: By default `jaxmc` in the user's cache folder. Whoever can write to it can run code
            in this process.

    Returns:
        The folder. If it cannot be written, this warns, changes nothing and returns None.
    """
    try:
        path = (_user_folder() / "jaxmc" if folder is None else pathlib.Path(folder)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        _remove_damaged(path)
    except (OSError, RuntimeError) as error:  # The second is for a user with no home.
        warnings.warn(f"Compiled code is not kept: {error}. Name another folder.", stacklevel=2)
        return None
    jax.config.update("jax_compilation_cache_dir", str(path.resolve()))
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX looks at these settings only at its first compilation.
    compilation_cache.reset_cache()
    return path.resolve()


def _remove_damaged(folder: pathlib.Path) -> None:
    """JAX never replaces an entry that it cannot read. Each entry is tested once.

    Only files that are named as JAX names its entries count, since the folder may hold others.
    """
    stamp = folder / "tested"
    since = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob(f"*-{'[0-9a-f]' * 64}-cache"):
        try:
            if entry.stat().st_mtime_ns >= since:
                unpack_cache_entry(entry.read_bytes())
        except Exception:  # Each compressor that JAX may pick has an error of its own.
            entry.unlink(missing_ok=True)
            warnings.warn(f"Removed the damaged cache entry {entry.name}.", stacklevel=3)


def _user_folder() -> pathlib.Path:
    if named := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return pathlib.Path(named)
    return pathlib.Path("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
