"""The native module, the calls of it, and the ``torch.ops.torch_ttcg`` registrations."""
