"""A few real processes, joined by gloo on loopback, that run whatever function a test sends."""

import datetime
import importlib
import multiprocessing.connection
import os
import sys
import traceback

import pytest
import torch
import torch.distributed as dist

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SECONDS = 300  # far more than any test needs: after that, it counts as a hang
SIZE = 3

groups = {}  # in a worker, by their number of ranks


def serve(rank, store, pipe):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=2 * SECONDS)
    dist.init_process_group("gloo", f"file://{store}", timeout, SIZE, rank)
    # The pair's ranks are not the processes' own numbers.
    groups.update({SIZE: None, 2: dist.new_group([1, 2], timeout)})
    while job := pipe.recv():
        module, name, size, arguments = job
        torch.manual_seed(0)
        try:
            if rank >= SIZE - size:
                function = getattr(importlib.import_module(module), name).__wrapped__
                function(group=groups[size], **arguments)
            pipe.send(None)
        except BaseException:
            pipe.send(traceback.format_exc())


class Processes:
    def __init__(self, folders):
        self._folders, self._workers = folders, []

    def run(self, function, size, arguments):
        if not self._workers:
            self._start()
        for _, pipe in self._workers:
            pipe.send((function.__module__, function.__name__, size, arguments))
        waiting = [pipe for _, pipe in self._workers]
        while waiting:
            ready = multiprocessing.connection.wait(waiting, SECONDS)
            failures = [pipe.recv() for pipe in ready] if ready else ["a rank hangs"]
            if any(failures):
                self.stop()  # they may be out of step
                pytest.fail("\n".join(filter(None, failures)), pytrace=False)
            waiting = [pipe for pipe in waiting if pipe not in ready]

    def _start(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["torch_ttcg"])  # once, and not in every rank
        store = self._folders.mktemp("gloo") / "store"
        for rank in range(SIZE):
            ours, theirs = context.Pipe()
            process = context.Process(target=serve, args=(rank, store, theirs), daemon=True)
            process.start()
            theirs.close()
            self._workers.append((process, ours))

    def stop(self):
        for process, _ in self._workers:
            process.kill()
            process.join()
        self._workers = []
