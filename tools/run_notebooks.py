"""Runs the notebooks, and fails if a cell raises or writes to stderr, where warnings go.

A cell that shows a warning or an error on purpose catches it and prints it.

    python tools/run_notebooks.py [--write] [notebook ...]
"""

import argparse
import concurrent.futures
import os
import pathlib
import sys
import tempfile
import time

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = pathlib.Path(__file__).resolve().parents[1]
CELL_SECONDS, WORKERS = 900, 2
# The notebooks call `use_cache`, which should not write outside the checkout here.
CACHE = {"XDG_CACHE_HOME": str(ROOT / ".notebook_cache")}


def execute(notebook: nbformat.NotebookNode) -> None:
    """Runs every cell with this Python, in an empty folder, so that none can need a file."""
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            timeout=CELL_SECONDS,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        manager = client.create_kernel_manager()
        manager.kernel_spec.argv[0] = sys.executable
        if os.name == "posix":  # The kernel then opens no network port.
            manager.transport, manager.ip = "ipc", f"{folder}/kernel"
        # Without this, the kernel would inherit a backend that shows no figures.
        client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"} | CACHE)


def complaints(notebook: nbformat.NotebookNode) -> list[str]:
    """What an executed notebook wrote to stderr, and any output that names this machine."""
    found = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr":
                found.append(f"cell {cell.execution_count} warned:\n{text}")
            elif any(f"{path}{os.sep}" in text for path in (ROOT, sys.prefix)):
                found.append(f"cell {cell.execution_count} shows a local path:\n{text}")
    return found


def run(path: pathlib.Path, write: bool) -> bool:
    """Runs one notebook, reports on it, and says whether it passed."""
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    try:
        execute(notebook)
        found = complaints(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        found = [str(error)]
    verdict = "FAILED" if found else "ok"
    print(
        f"{path.name}: {verdict}, {time.perf_counter() - start:.0f} s", *found, sep="\n", flush=True
    )
    if write and not found:
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, path)
    return not found


def main() -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=pathlib.Path, help="by default, all")
    parser.add_argument("--write", action="store_true", help="store the outputs of those that pass")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb"))
    with concurrent.futures.ProcessPoolExecutor(WORKERS) as pool:
        passed = list(pool.map(run, paths, [arguments.write] * len(paths)))
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
