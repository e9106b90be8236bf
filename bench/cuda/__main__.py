"""``python -m bench.cuda``: time the kernels on a GPU, or print the compiler's report on them."""

import argparse
import dataclasses
import itertools
import json
import shutil
import sys
from pathlib import Path
from typing import Any

import torch

from bench.cuda import cases, compiler, timing

DTYPES = ("float32", "float64", "complex64", "complex128")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.cuda", description=__doc__)
    add = parser.add_argument
    add("--group", action="append", choices=cases.GROUPS, help="only these cases")
    add("--dtype", action="append", choices=DTYPES, help="only these dtypes")
    add("--small", action="store_true", help="tiny sizes, to check the code")
    add("--json", type=Path, help="also write the rows to this file")
    add("--resources", action="store_true", help="the compiler's report, even with a GPU")
    add("--capability", choices=compiler.RESIDENT_WARPS, default="8.0", help="for that report")
    return parser


def find_gpu() -> tuple[torch.device, str] | None:
    if not torch.cuda.is_available():
        return None
    return torch.device("cuda", torch.cuda.current_device()), torch.cuda.get_device_name()


def time_cases(device: torch.device, name: str, options: argparse.Namespace) -> dict[str, Any]:
    torch.manual_seed(0)
    sizes = cases.SMALL if options.small else cases.FULL
    timer = timing.Timer(1, 0.0) if options.small else timing.Timer()
    copy_rate = timer.copy_rate(64 * sizes.elements, device)
    print(f"{name}, torch {torch.__version__}; a copy runs at {copy_rate / 1e9:.0f} GB/s")
    print(f"{'case':52}{'dtype':11}{'ms':>9}{'GB/s':>8}{'of copy':>8}{'GFLOP/s':>9}  peer / ours")
    rows = []
    for group, dtype in itertools.product(options.group or cases.GROUPS, options.dtype or DTYPES):
        like = torch.empty(0, dtype=getattr(torch, dtype), device=device)
        for case in cases.GROUPS[group](sizes, like):
            row = timer.measure(case, like, copy_rate)
            ratios = [f"{peer} {time / row.seconds:.2f}" for peer, time in row.peer_seconds.items()]
            print(
                f"{row.case:52}{row.dtype:11}{1e3 * row.seconds:9.3f}"
                f"{row.gigabytes_per_second:8.1f}{row.share_of_copy:8.0%}{row.gigaflops:9.1f}  "
                f"{', '.join(ratios)}{'' if row.agrees else '  DISAGREE'}",
                flush=True,
            )
            rows.append(dataclasses.asdict(row))
    return {"device": name, "copy_gigabytes_per_second": copy_rate / 1e9, "rows": rows}


def report_resources(nvcc: str, capability: str) -> dict[str, Any]:
    print(f"The compiler's report for compute capability {capability}, with sizes in bytes.")
    print(f"Occupancy is what the registers allow blocks of {compiler.BLOCK} threads.")
    print("Shared memory is the static part: docs/cuda.md has what a launch adds.")
    print(f"{'kernel':48}{'registers':>10}{'shared':>8}{'stack':>7}{'spills':>8}{'occupancy':>11}")
    rows = []
    for source in compiler.SOURCES:
        for kernel in compiler.kernels(nvcc, capability, source):
            print(
                f"{kernel.name:48}{kernel.registers:10}{kernel.static_shared:8}{kernel.stack:7}"
                f"{kernel.spills:8}{kernel.occupancy:11.0%}"
            )
            rows.append(dataclasses.asdict(kernel))
    return {"capability": capability, "kernels": rows}


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options, gpu = parser.parse_args(arguments), find_gpu()
    if gpu is None:
        print("There is no GPU that torch can use, so nothing is timed.")
    if gpu and not options.resources:
        results = time_cases(*gpu, options)
    elif nvcc := shutil.which("nvcc"):
        results = report_resources(nvcc, options.capability)
    else:
        parser.exit(2, "the compiler's report needs nvcc on the PATH\n")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))
    return 0 if all(row["agrees"] for row in results.get("rows", ())) else 1


if __name__ == "__main__":
    sys.exit(main())
