"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from their own files."""

import re
from math import pi

import torch
from torch import atan, cos, exp, sin

from tests.data import data_file


def saturation(x, a, b):
    return a * (1 - exp(-b * x))


def chwirut(x, a, b, c):
    return exp(-a * x) / (b + c * x)


def decays(x, *b):
    return sum(size * exp(-rate * x) for size, rate in zip(b[::2], b[1::2], strict=True))


def peaks(x, *b):
    return decays(x, *b[:2]) + sum(h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:]))


def rational(x, *b):
    terms = len(b) // 2 + 1
    below = 1 + sum(c * x**k for k, c in enumerate(b[terms:], 1))
    return sum(c * x**k for k, c in enumerate(b[:terms])) / below


def cycles(x, mean, *b):
    waves = [(12, *b[:2]), b[2:5], b[5:]]
    return mean + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in waves)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-(((x - c) / b) ** 2) / 2),
    "Gauss1": peaks,
    "Gauss2": peaks,
    "Gauss3": peaks,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": decays,
    "Lanczos2": decays,
    "Lanczos3": decays,
    "MGH09": lambda x, a, b, c, d: a * (x * x + x * b) / (x * x + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + decays(x, b, d, c, e),
    "Misra1a": saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda time, heat, a, b, c: a - b * time * exp(-c * heat),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - atan(c / (x - d)) / pi,
    "Thurber": rational,
}


def load(name):
    """The residual function, the two starts and the certified values."""
    text = data_file(f"nist/{name}.dat").read_text()
    *starts, certified, _ = _columns(re.findall(r"^ *b\d+ *=(.*)", text, re.M))
    y, *inputs = _columns(text.rpartition("Data:")[2].splitlines()[1:])
    y = y.log() if "log[y]" in text else y
    return lambda b: MODELS[name](*inputs, *b) - y, starts, certified


def _columns(lines):
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64).T.contiguous()
