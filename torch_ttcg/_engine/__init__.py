"""A solve beneath autograd and vmap: plain tensors in, plain tensors out."""
