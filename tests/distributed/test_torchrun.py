import os
import re
import subprocess
import sys
from pathlib import Path

from tests.distributed.processes import LOOPBACK, SECONDS

ROOT = Path(__file__).parents[2]


def test_the_manuals_script_runs_under_torchrun(tmp_path):
    """Its own assertions compare with 1 / (k + t)."""
    (script,) = re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/distributed.md").read_text(), re.DOTALL
    )
    (tmp_path / "ring.py").write_text(f"{script}\nopen(f'done{{rank}}', 'w').close()\n")
    path = os.pathsep.join([str(ROOT), *sys.path])
    command = [sys.executable, "-m", "tests.distributed.loopback", "--nproc-per-node=2", "ring.py"]
    environment = os.environ | LOOPBACK | {"PYTHONPATH": path}
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as torchrun:
        try:
            assert torchrun.wait(SECONDS) == 0
        finally:
            torchrun.terminate()  # it passes the signal on to its workers
    assert sorted(file.name for file in tmp_path.glob("done*")) == ["done0", "done1"]
