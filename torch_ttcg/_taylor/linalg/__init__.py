"""``torch.linalg`` on series. Importing this package registers its rules."""
