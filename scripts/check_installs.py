"""Installs the committed project in fresh environments, and runs the demo outside the checkout.

It tries an sdist and a git URL, with and without nvcc, and one wheel on each torch release.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command: object, cwd: Path, environment: dict[str, str]) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"failed: {' '.join(words)}\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def environment_for(with_nvcc: bool, folder: Path) -> dict[str, str]:
    """Ours, less what points at the checkout; and with nvcc off the PATH if it is not wanted."""
    hidden = ("PYTHONPATH", "VIRTUAL_ENV", "TORCH_TTCG_CUDA")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    if with_nvcc:
        return environment
    tools = folder / "tools"
    tools.mkdir(exist_ok=True)
    for directory in map(Path, environment["PATH"].split(os.pathsep)):
        for tool in directory.glob("*"):
            if tool.name != "nvcc" and not (tools / tool.name).is_symlink():
                (tools / tool.name).symlink_to(tool)
    environment.pop("CUDACXX", None)
    return environment | {"PATH": str(tools), "CUDA_HOME": str(tools)}


def check(source: object, torch: str, with_nvcc: bool, folder: Path) -> None:
    environment, venv = environment_for(with_nvcc, folder), folder / "venv"
    python = venv / "bin" / "python"
    run(sys.executable, "-m", "venv", "--clear", venv, cwd=folder, environment=environment)
    for requirement in (f"torch=={torch}", source):
        run(python, "-m", "pip", "install", requirement, cwd=folder, environment=environment)
    built = run(python, "-m", "torch_ttcg", "--info", cwd=folder, environment=environment)
    demo = run(python, "-m", "torch_ttcg", cwd=folder, environment=environment)
    if "converged:" not in demo or ("CUDA: not built" in built) == with_nvcc:
        sys.exit(f"unexpected output from {source}:\n{built}{demo}")
    print(
        f"ok: {Path(str(source)).name}, torch {torch}, {'with' if with_nvcc else 'without'} nvcc",
        flush=True,
    )


def check_contents(wheel: Path) -> None:
    names = zipfile.ZipFile(wheel).namelist()
    missing = [
        part for part in ("py.typed", "LICENSE", "_native") if not any(part in n for n in names)
    ]
    stray = [name for name in names if not name.startswith("torch_ttcg")]
    if missing or stray:
        sys.exit(f"{wheel.name} lacks {missing} and should not hold {stray}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", nargs="+", default=["2.13.0", "2.14.1"], metavar="RELEASE")
    first, *others = parser.parse_args().torch
    has_nvcc = shutil.which("nvcc") is not None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        clone, environment = folder / "torch_ttcg.git", environment_for(has_nvcc, folder)
        run("git", "clone", ROOT, clone, cwd=folder, environment=environment)
        # The wheel is built from the sdist, which shows that the sdist is complete.
        run(sys.executable, "-m", "build", "-o", "dist", clone, cwd=folder, environment=environment)
        (sdist,), (wheel,) = folder.glob("dist/*.tar.gz"), folder.glob("dist/*.whl")
        check_contents(wheel)
        for torch in (first, *others):
            check(wheel, torch, has_nvcc, folder)
        for with_nvcc in sorted({False, has_nvcc}):
            check(sdist, first, with_nvcc, folder)
            check(f"git+{clone.as_uri()}", first, with_nvcc, folder)


if __name__ == "__main__":
    main()
