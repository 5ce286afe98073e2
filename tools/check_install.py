"""Installs jaxmc with no extras in a clean environment, and calls it there."""

import argparse
import os
import pathlib
import subprocess
import sys
import tempfile
import venv

ROOT = pathlib.Path(__file__).resolve().parents[1]

PACKAGING = """
import importlib.util, pathlib, sys, jaxmc
package = pathlib.Path(jaxmc.__file__).resolve().parent
assert package.is_relative_to(pathlib.Path(sys.prefix).resolve()), f"imported from {package}"
assert (package / "py.typed").exists() and (package / "points/data/LICENSE").exists()
assert jaxmc.sobol(None, 4, 1000).shape == (4, 1000)
assert abs(jaxmc.quadrature(lambda x: x * x, 0, 3, 4).value - 9) < 1e-4
assert importlib.util.find_spec("matplotlib") is None, "an extra was installed"
"""


def run(folder: pathlib.Path, *command: str | pathlib.Path) -> None:
    """Runs a command that cannot import from the checkout, and exits if it fails."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if subprocess.run(command, cwd=folder, env=environment, check=False).returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")


def build_wheel(folder: pathlib.Path) -> pathlib.Path:
    """Builds a source archive and, from that, a wheel."""
    run(folder, sys.executable, "-m", "build", "--quiet", "--outdir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def main() -> None:
    """Checks the wheel or, with --git, the last commit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="install from git+file://, not a wheel")
    from_git = parser.parse_args().git
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        source = f"git+{ROOT.as_uri()}" if from_git else build_wheel(folder)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env" / "bin" / "python"
        run(
            folder,
            python,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--disable-pip-version-check",
            "--no-compile",
            source,
        )
        for arguments in (("-c", PACKAGING), ("-m", "jaxmc", "--help")):
            run(folder, python, "-W", "error", *arguments)
    print(f"The {'git install' if from_git else 'wheel'} works with no extras.")


if __name__ == "__main__":
    main()
