import os
import subprocess
import sys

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
