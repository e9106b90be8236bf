"""What torch itself cannot do before some release. Each of these fails without this package too."""

import pytest
import torch


def needs_torch(release, feature):
    if torch.__version__ < release:
        pytest.skip(f"torch before {release} cannot {feature}")
