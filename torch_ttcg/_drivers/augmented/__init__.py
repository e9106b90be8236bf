"""The augmented system of linear least squares, for a tall T and a damping d:

    r + T x = f,    T^H r - d x = g.

With g = 0, x minimises |T x - f|^2 + d |x|^2. With f = 0 and T = J^H, r does that for a wide J and
g. Every derivative of either is the same system with another right-hand side.
"""
