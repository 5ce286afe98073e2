"""No public function or distribution stays outside the contract suite."""

import inspect
import pathlib
import re
import subprocess
import sys

import pytest

import jaxmc as mc
from tests.contract import distributions, methods, test_plain_functions


@pytest.mark.quick
def test_every_function_and_distribution_is_under_contract():
    source = "".join(map(inspect.getsource, (methods, distributions, test_plain_functions)))
    abstract = {"Distribution", "Univariate"}
    # The first two compare values in NumPy; the others have their tests in core/ and interop/.
    on_the_host = {"compare", "check_univariate", "use_cache", "black_box"}
    on_the_host |= {"from_numpyro", "to_numpyro"}
    for name in sorted(set(mc.__all__) - abstract - on_the_host):
        member = getattr(mc, name)
        is_distribution = inspect.isclass(member) and issubclass(member, mc.Distribution)
        assert not (is_distribution or inspect.isfunction(member)) or f"mc.{name}(" in source, name
    for name, member in inspect.getmembers(mc.adapt, inspect.isclass):
        assert not issubclass(member, mc.Distribution) or f"mc.adapt.{name}(" in source, name


def test_only_tracing_uses_the_internals_of_jax():
    root = pathlib.Path(mc.__file__).parent
    internal = re.compile(r"jax\.(extend|interpreters|_src|make_jaxpr|__version_info__)|\.eqns\b")
    users = {path for path in root.rglob("*.py") if internal.search(path.read_text())}
    assert {path.parent.name for path in users} == {"tracing"}


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import jaxmc; "
        "assert dict(jax.config.values) == before; jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
