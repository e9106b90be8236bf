"""Times cases with CUDA events, and checks that the peers' answers agree with ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bench import harness
from bench.cuda.cases import Case

_MOST_CALLS = 1000


@dataclass(frozen=True)
class Row:
    case: str
    dtype: str
    seconds: float
    gigabytes_per_second: float
    share_of_copy: float
    gigaflops: float
    peer_seconds: dict[str, float]
    difference: float
    agrees: bool


@dataclass(frozen=True)
class Timer:
    repeats: int = 5
    window: float = 0.02  # seconds, which a short call is repeated to fill

    def seconds(self, function: Callable[[], Any]) -> float:
        """The best of several timings, after a warm-up. They include the host's gaps."""
        function()
        calls = min(int(self.window / self._once(function, 1)) + 1, _MOST_CALLS)
        return min(self._once(function, calls) for _ in range(self.repeats))

    @staticmethod
    def _once(function: Callable[[], Any], calls: int) -> float:
        start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        start.record()
        for _ in range(calls):
            function()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1000 / calls

    def copy_rate(self, size: int, device: torch.device) -> float:
        """In bytes per second, read and written."""
        source, target = torch.zeros(2, size, dtype=torch.uint8, device=device)
        return 2 * size / self.seconds(lambda: target.copy_(source))

    def measure(self, case: Case, like: Tensor, copy_rate: float) -> Row:
        seconds = self.seconds(case.ours)
        if case.baseline:
            seconds = (seconds - self.seconds(case.baseline)) / case.repeats
        answer = case.ours().cpu()
        gaps = [harness.difference(answer, peer().cpu()) for peer in case.peers.values()]
        tolerance = 2e-2 if like.dtype.to_real() == torch.float32 else 1e-6
        rate = case.moved * like.element_size() / seconds
        return Row(
            case.name,
            str(like.dtype).removeprefix("torch."),
            seconds,
            rate / 1e9,
            rate / copy_rate,
            case.multiplications * (8 if like.is_complex() else 2) / seconds / 1e9,
            {name: self.seconds(peer) for name, peer in case.peers.items()},
            max(gaps, default=0.0),
            all(gap <= tolerance for gap in gaps),
        )
