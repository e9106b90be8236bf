"""The benchmark's own code at tiny sizes, and what the compiler says of the kernels."""

import json
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import torch

from bench.cuda import __main__ as command
from bench.cuda import cases, compiler, peers

needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not on the PATH")


class HostEvent:
    """Stands in for torch.cuda.Event under the emulator, where a launch ends with its kernel."""

    def __init__(self, enable_timing):
        assert enable_timing

    def record(self):
        self.milliseconds = 1000 * time.perf_counter()

    def synchronize(self):
        self.reached = self.milliseconds

    def elapsed_time(self, end):
        return end.reached - self.milliseconds


@pytest.fixture
def bench(target, monkeypatch, tmp_path):
    if target.emulated:
        monkeypatch.setattr(torch.cuda, "Event", HostEvent)
        monkeypatch.setattr(command, "find_gpu", lambda: (torch.device("cpu"), "an emulator"))

    def run(*arguments):
        with target.active():
            status = command.main(["--small", f"--json={tmp_path / 'rows.json'}", *arguments])
        return status, json.loads((tmp_path / "rows.json").read_text())["rows"]

    return run


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("group", cases.GROUPS)
def test_each_case_runs_and_agrees_with_its_peers(bench, group, dtype, capsys):
    status, rows = bench(f"--group={group}", f"--dtype={dtype}")
    table = capsys.readouterr().out
    assert status == 0 and rows and all(row["case"] in table for row in rows)
    if group == "solves":
        assert set(rows[0]["peer_seconds"]) == {"Cholesky", "torch CG"}


def test_a_peer_that_disagrees_fails_the_run(bench, monkeypatch, capsys):
    monkeypatch.setattr(peers, "convolution", torch.mul)
    assert bench("--group=series", "--dtype=float64")[0] == 1
    assert "DISAGREE" in capsys.readouterr().out


@needs_nvcc
def test_without_a_gpu_it_reports_that_no_real_valued_kernel_spills(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert command.main([f"--json={tmp_path / 'kernels.json'}"]) == 0
    assert "no GPU" in capsys.readouterr().out
    kernels = {k["name"]: k for k in json.loads((tmp_path / "kernels.json").read_text())["kernels"]}
    hot = [
        "solve_kernel<{}, sequential>",
        "phase_kernel<{}, sequential::Step>",
        "multiply_kernel<{0}, {0}>",
    ]
    hot += ["sparse_kernel<{}, false>", "sparse_kernel<{}, true>", "series_kernel<{}>"]
    assert {name.format(real) for name in hot for real in ("float", "double")} <= set(kernels)
    assert not [name for name, k in kernels.items() if k["spills"] and "Complex" not in name]
    # A launch may opt in to all shared memory only if the kernel has none of its own.
    assert not any(kernel["static_shared"] for kernel in kernels.values())


@needs_nvcc
def test_the_report_shows_spills_and_shared_memory(tmp_path):
    source = tmp_path / "crowded.cu"
    source.write_text(
        """__global__ void crowded(volatile double* x) {
          __shared__ volatile double tile[100];
          double kept[64];
          _Pragma("unroll") for (int i = 0; i < 64; ++i) kept[i] = x[i];
          _Pragma("unroll") for (int i = 0; i < 64; ++i) tile[threadIdx.x + i] = kept[63 - i];
        }"""
    )
    (kernel,) = compiler.kernels("nvcc", "8.0", source, ["-maxrregcount=32"])
    assert (kernel.name, kernel.registers, kernel.static_shared) == ("crowded", 32, 800)
    assert kernel.spills > 0 and kernel.stack > 0


@needs_nvcc
def test_occupancy_is_that_of_the_toolkits_calculator(tmp_path):
    program = tmp_path / "occupancy"
    source = Path(__file__).with_name("occupancy.cpp")
    subprocess.run(["nvcc", "-cudart=none", "-cudadevrt=none", source, "-o", program], check=True)
    for capability, warps in compiler.RESIDENT_WARPS.items():
        arguments = [*capability.split("."), str(32 * warps), str(compiler.BLOCK)]
        blocks = subprocess.check_output([program, *arguments]).split()
        expected = [int(count) * compiler.BLOCK / 32 / warps for count in blocks]
        assert [
            compiler.occupancy(registers, capability) for registers in range(1, 256)
        ] == expected
