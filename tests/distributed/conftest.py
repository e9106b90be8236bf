"""A test marked with `on_every_rank` runs in the workers, and its `group` is a process group."""

import pytest
import torch.distributed as dist

from tests.distributed.processes import Processes


@pytest.fixture(scope="package")
def processes(tmp_path_factory):
    if not (dist.is_available() and dist.is_gloo_available()):
        pytest.skip("this torch has no gloo")
    workers = Processes(tmp_path_factory)
    yield workers
    workers.stop()


@pytest.fixture
def group(processes):
    """Stands in for the group until the test reaches the workers."""
    return processes
