"""No public function or distribution stays outside the contract suite."""

import inspect
import subprocess
import sys

import jaxmc as mc
from tests.contract import laws, verbs


def test_every_verb_and_distribution_is_under_contract():
    source = inspect.getsource(verbs) + inspect.getsource(laws)
    abstract = {"Distribution", "Univariate"}
    for name in sorted(set(mc.__all__) - abstract):
        member = getattr(mc, name)
        is_law = inspect.isclass(member) and issubclass(member, mc.Distribution)
        is_verb = inspect.isfunction(member) and "throw" in inspect.signature(member).parameters
        assert not (is_law or is_verb) or f"mc.{name}(" in source, name


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import jaxmc; "
        "assert dict(jax.config.values) == before; jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
