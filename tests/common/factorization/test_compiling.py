import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import subspan
from tests.support.manual import ROOT

KERNEL = """
from subspan.factorization.compiling import kernel

@kernel
def double(number):
    return 2 * number

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_though_neither_its_folder_nor_a_home_can_be_written(tmp_path):
    (tmp_path / "module.py").write_text(KERNEL)
    # A file where a folder is needed stops even root, whom permissions do not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "module.py"]
    runs = [subprocess.check_output(command, env=variables, text=True).split() for _ in range(2)]
    assert runs == [["42", "0"], ["42", "1"]]


SUMMARY = """
import subspan
from tests.source_node.harness import table

print(subspan.summarize(table(seen=0.7)).rows.tobytes().hex())
"""


def test_freshly_compiled_kernels_give_the_same_bits_as_cached_ones(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SUMMARY]
    fresh, cached = (subprocess.check_output(command, env=variables, cwd=ROOT) for _ in range(2))
    assert fresh == cached


def kernels_that_reach_outside(source):
    """List the kernels that use an imported name other than NumPy, directly or through a constant."""
    body = ast.parse(source).body

    def names(*nodes):
        return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}

    imports = [node for node in body if isinstance(node, ast.Import | ast.ImportFrom)]
    outside = {alias.asname or alias.name.split(".")[0] for node in imports for alias in node.names} - {"np"}
    for node in body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and names(node) & outside:
            outside |= names(node) - {"np"}
    functions = [node for node in body if isinstance(node, ast.FunctionDef)]
    kernels = [node for node in functions if "kernel" in names(*node.decorator_list)]
    return [node.name for node in kernels if names(*node.body) & outside]


def test_no_kernel_depends_on_another_file_whose_change_would_leave_its_cache_stale():
    sources = {path: path.read_text("utf-8") for path in Path(subspan.__file__).parent.rglob("*.py")}
    found = {path: kernels_that_reach_outside(text) for path, text in sources.items() if "@kernel" in text}
    assert found
    assert not any(found.values()), found


@pytest.mark.parametrize("use", ["helper(x)", "other.helper(x)", "STEP", "HALF_STEP"])
def test_a_kernel_that_depends_on_another_file_is_noticed(use):
    source = "import other\nfrom other import STEP, helper\nHALF_STEP = STEP / 2\n"
    assert kernels_that_reach_outside(f"{source}@kernel\ndef stale(x):\n    return {use}") == ["stale"]
