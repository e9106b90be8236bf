"""The command line: ``python -m torch_ttcg``."""
