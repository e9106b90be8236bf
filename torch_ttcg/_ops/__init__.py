"""The ``torch.ops.torch_ttcg`` registrations: the only importers of the native module."""
