"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Each has its start, its published least value, its objective, equations that are zero, inequalities
that are at least zero, and bounds. The functions take the variables one by one.
"""

from typing import NamedTuple

import numpy as np
from jax.numpy import cos, exp, log, sin, sqrt

INF, PI, ROOT2 = np.inf, np.pi, 2**0.5


class Case(NamedTuple):
    start: list
    least: float
    objective: object
    equations: object = None
    inequalities: object = None
    lower: object = -INF
    upper: object = INF


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def chain(a, b, c):
    return [b - exp(a), c - exp(b)]


def sphere(*x):
    return sum(v**2 for v in x)


def five(a, b, c, d, e):
    return [sphere(a, b, c, d, e) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def tail(b, c, d, e):
    return (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2


def angles(a, b, c, d):
    return [
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
    ]


def dispatch(limit, least):
    return Case(
        [0, 0, 0, 0],
        least,
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        angles,
        lambda a, b, c, d: [d - c + limit, c - d + limit],
        [0, 0, -limit, -limit],
        [1200, 1200, limit, limit],
    )


def colville(a, b, c, d, e):
    p = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    q = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2 - 90
    r = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    return [p, 92 - p, q, 20 - q, r, 5 - r]


def transformer(weights):
    def function(a, b, c, d, e, f):
        first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
        terms = first, second, first * e**2, second * f**2
        return sum(weight * term for weight, term in zip(weights, terms, strict=True))

    return function


def reactor(a, b, c, d, e, f, g, h):
    return 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b


def reactor_limits(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0588 * e * g - 0.1 * a,
        1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
        1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
        1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
        reactor(a, b, c, d, e, f, g, h) - 1,
        4.2 - reactor(a, b, c, d, e, f, g, h),
    ]


def hexagon(a, b, c, d, e, f, g, h, i):
    sides = (c, d), (i,), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h), (c - e, d - f)
    reach = [1 - sphere(*side) for side in (*sides, (c - g, d - h), (g, h - i))]
    return [*reach, a * d - b * c, c * i, -e * i, e * h - f * g]


ENERGIES = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]


def gibbs(*x):
    return sum(v * (c + log(v / sum(x))) for v, c in zip(x, ENERGIES, strict=True))


def atoms(a, b, c, d, e, f, g, h, i, j):
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


def wong(a, b, c, d, e, f, g, h, i, j):
    head = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    rest = 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2
    return head + rest + 45


def wong_limits(a, b, c, d, e, f, g, h, i, j):
    return [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
        -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]


# fmt: off
PROBLEMS = {
    6: Case([-1.2, 1], 0, lambda a, b: (1 - a)**2, lambda a, b: [10 * (b - a**2)]),
    7: Case([2, 2], -3**0.5, lambda a, b: log(1 + a**2) - b, lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    8: Case([2, 1], -1, lambda a, b: 0 * a - 1, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Case([0, 0], -0.5, lambda a, b: sin(PI * a / 12) * cos(PI * b / 16),
            lambda a, b: [4 * a - 3 * b]),
    10: Case([-10, 10], -1, lambda a, b: a - b, None,
             lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Case([4.9, 0.1], -8.498464223, lambda a, b: (a - 5)**2 + b**2 - 25, None,
             lambda a, b: [b - a**2]),
    12: Case([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, None,
             lambda a, b: [25 - 4 * a**2 - b**2]),
    13: Case([-2, -2], 1, lambda a, b: (a - 2)**2 + b**2, None, lambda a, b: [(1 - a)**3 - b], 0),
    14: Case([2, 2], 9 - 2.875 * 7**0.5, lambda a, b: (a - 2)**2 + (b - 1)**2,
             lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Case([-2, 1], 306.5, rosenbrock, None, lambda a, b: [a * b - 1, a + b**2], -INF, [0.5, INF]),
    16: Case([-2, 1], 0.25, rosenbrock, None, lambda a, b: [a + b**2, a**2 + b],
             [-0.5, -INF], [0.5, 1]),
    17: Case([-2, 1], 1, rosenbrock, None, lambda a, b: [b**2 - a, a**2 - b],
             [-0.5, -INF], [0.5, 1]),
    18: Case([2, 2], 5, lambda a, b: 0.01 * a**2 + b**2, None,
             lambda a, b: [a * b - 25, a**2 + b**2 - 25], [2, 0], 50),
    19: Case([20.1, 5.84], -6961.81381, lambda a, b: (a - 10)**3 + (b - 20)**3, None,
             lambda a, b: [sphere(a - 5, b - 5) - 100, 82.81 - sphere(a - 6, b - 5)], [13, 0], 100),
    20: Case([-2, 1], 81.5 - 25 * 3**0.5, rosenbrock, None,
             lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1], [-0.5, -INF], [0.5, INF]),
    21: Case([-1, -1], -99.96, lambda a, b: 0.01 * a**2 + b**2 - 100, None,
             lambda a, b: [10 * a - b - 10], [2, -50], 50),
    22: Case([2, 2], 1, lambda a, b: sphere(a - 2, b - 1), None, lambda a, b: [2 - a - b, b - a**2]),
    23: Case([3, 1], 2, sphere, None,
             lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
             -50, 50),
    24: Case([1, 0.5], -1, lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * 3**0.5), None,
             lambda a, b: [a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b], 0),
    26: Case([-2.6, 2, 2], 0, lambda a, b, c: (a - b)**2 + (b - c)**4,
             lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Case([2, 2, 2], 0.04, lambda a, b, c: 0.01 * (a - 1)**2 + (b - a**2)**2,
             lambda a, b, c: [a + c**2 + 1]),
    28: Case([-4, 1, 1], 0, lambda a, b, c: sphere(a + b, b + c),
             lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Case([1, 1, 1], -16 * ROOT2, lambda a, b, c: -a * b * c, None,
             lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Case([1, 1, 1], 1, sphere, None, lambda a, b, c: [a**2 + b**2 - 1], [1, -10, -10], 10),
    31: Case([1, 1, 1], 6, lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2, None,
             lambda a, b, c: [a * b - 1], [-10, 1, -10], [10, 10, 1]),
    32: Case([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2,
             lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], 0),
    33: Case([0, 0, 3], ROOT2 - 6, lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, None,
             lambda a, b, c: [c**2 - b**2 - a**2, sphere(a, b, c) - 4], 0, [INF, INF, 5]),
    34: Case([0, 1.05, 2.9], -np.log(np.log(10)), lambda a, b, c: -a, None, chain, 0, [100, 100, 10]),
    35: Case([0.5] * 3, 1 / 9,
             lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
             None, lambda a, b, c: [3 - a - b - 2 * c], 0),
    36: Case([10] * 3, -3300, lambda a, b, c: -a * b * c, None,
             lambda a, b, c: [72 - a - 2 * b - 2 * c], 0, [20, 11, 42]),
    37: Case([10] * 3, -3456, lambda a, b, c: -a * b * c, None,
             lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], 0, 42),
    39: Case([2] * 4, -1, lambda a, b, c, d: -a,
             lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Case([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
             lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Case([2] * 4, 52 / 27, lambda a, b, c, d: 2 - a * b * c,
             lambda a, b, c, d: [a + 2 * b + 2 * c - d], None, 0, [1, 1, 1, 2]),
    42: Case([1] * 4, 28 - 10 * ROOT2, lambda a, b, c, d: sphere(a - 1, b - 2, c - 3, d - 4),
             lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    43: Case([0] * 4, -44,
             lambda a, b, c, d: sphere(a, b, c, c, d) - 5 * a - 5 * b - 21 * c + 7 * d, None,
             lambda a, b, c, d: [8 - sphere(a, b, c, d) - a + b - c + d,
                                 10 - sphere(a, b, b, c, d, d) + a + d,
                                 5 - sphere(a, a, b, c) - 2 * a + b + d]),
    44: Case([0] * 4, -15, lambda a, b, c, d: a - b - c - a * c + a * d + b * c - b * d, None,
             lambda a, b, c, d: [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b, 8 - 2 * c - d,
                                 8 - c - 2 * d, 5 - c - d], 0),
    46: Case([ROOT2 / 2, 1.75, 0.5, 2, 2], 0,
             lambda a, b, c, d, e: sphere(a - b, c - 1) + (d - 1)**4 + (e - 1)**6,
             lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    47: Case([2, ROOT2, -1, 2 - ROOT2, 0.5], 0,
             lambda a, b, c, d, e: (a - b)**2 + (b - c)**3 + (c - d)**4 + (d - e)**4,
             lambda a, b, c, d, e: [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1]),
    48: Case([3, 5, -3, 2, -2], 0, lambda a, b, c, d, e: sphere(a - 1, b - c, d - e),
             lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    49: Case([10, 7, 2, -3, 0.8], 0,
             lambda a, b, c, d, e: sphere(a - b, c - 1) + (d - 1)**4 + (e - 1)**6,
             lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    50: Case([35, -31, 11, 5, -5], 0, lambda a, b, c, d, e: sphere(a - b, b - c, d - e) + (c - d)**4,
             lambda *x: [x[k] + 2 * x[k + 1] + 3 * x[k + 2] - 6 for k in range(3)]),
    51: Case([2.5, 0.5, 2, -1, 0.5], 0, lambda a, b, *x: (a - b)**2 + tail(b, *x),
             lambda a, b, c, d, e: [a + 3 * b - 4, c + d - 2 * e, b - e]),
    52: Case([2] * 5, 1859 / 349, lambda a, b, *x: (4 * a - b)**2 + tail(b, *x),
             lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e]),
    53: Case([2] * 5, 176 / 43, lambda a, b, *x: (a - b)**2 + tail(b, *x),
             lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e], None, -10, 10),
    55: Case([1, 2, 0, 0, 0, 2], 19 / 3, lambda a, b, c, d, e, f: a + 2 * b + 4 * e + exp(a * d),
             lambda a, b, c, d, e, f: [a + 2 * b + 5 * e - 6, a + b + c - 3, d + e + f - 2,
                                       a + d - 1, b + e - 2, c + f - 2],
             None, 0, [1, INF, INF, 1, INF, INF]),
    56: Case([1, 1, 1, *[np.arcsin(4.2**-0.5)] * 3, np.arcsin((5 / 7.2)**0.5)], -3.456,
             lambda a, b, c, *t: -a * b * c,
             lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2,
                                          c - 4.2 * sin(f)**2, a + 2 * b + 2 * c - 7.2 * sin(g)**2]),
    60: Case([2] * 3, 0.03256820025, lambda a, b, c: sphere(a - 1, a - b) + (b - c)**4,
             lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2], None, -10, 10),
    61: Case([0] * 3, -143.6461422,
             lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
             lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    62: Case([0.7, 0.2, 0.1], -26272.51448,
             lambda a, b, c: -32.174 * (255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                                        + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
                                        + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
             lambda a, b, c: [a + b + c - 1], None, 0, 1),
    63: Case([2] * 3, 961.7151721, lambda a, b, c: 1000 - sphere(a, b, b, c) - a * b - a * c,
             lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, sphere(a, b, c) - 25], None, 0),
    64: Case([1] * 3, 6299.842428,
             lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, None,
             lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], 1e-5),
    65: Case([-5, 5, 0], 0.9535288567, lambda a, b, c: sphere(a - b, (a + b - 10) / 3, c - 5), None,
             lambda *x: [48 - sphere(*x)], [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    66: Case([0, 1.05, 2.9], 0.5181632741, lambda a, b, c: 0.2 * c - 0.8 * a, None, chain,
             0, [100, 100, 10]),
    71: Case([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
             lambda *x: [sphere(*x) - 40], lambda a, b, c, d: [a * b * c * d - 25], 1, 5),
    72: Case([1] * 4, 727.67937, lambda *x: 1 + sum(x), None,
             lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                 0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d],
             0.001, [4e5, 3e5, 2e5, 1e5]),
    73: Case([1] * 4, 29.894378, lambda a, b, c, d: 24.55 * a + 26.75 * b + 39 * c + 40.5 * d,
             lambda *x: [sum(x) - 1],
             lambda a, b, c, d: [2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
                                 12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645
                                 * sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)], 0),
    74: dispatch(0.55, 5126.4981),
    75: dispatch(0.48, 5174.4129),
    76: Case([0.5] * 4, -4.681818181,
             lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d,
             None, lambda a, b, c, d: [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d,
                                       b + 4 * c - 1.5], 0),
    77: Case([2] * 5, 0.24150513,
             lambda a, b, c, d, e: sphere(a - 1, a - b, c - 1) + (d - 1)**4 + (e - 1)**6,
             lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT2, b + c**4 * d**2 - 8 - ROOT2]),
    78: Case([-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a * b * c * d * e, five),
    79: Case([2] * 5, 0.0787768209,
             lambda a, b, c, d, e: sphere(a - 1, a - b, b - c) + (c - d)**4 + (d - e)**4,
             lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * ROOT2, b - c**2 + d + 2 - 2 * ROOT2,
                                    a * e - 2]),
    80: Case([-2, 2, 2, -1, -1], 0.0539498478, lambda a, b, c, d, e: exp(a * b * c * d * e), five,
             None, [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    81: Case([-2, 2, 2, -1, -1], 0.0539498478,
             lambda a, b, c, d, e: exp(a * b * c * d * e) - (a**3 + b**3 + 1)**2 / 2, five,
             None, [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    83: Case([78, 33, 27, 27, 27], -30665.53867,
             lambda a, b, c, d, e: 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141,
             None, colville, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    93: Case([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961,
             transformer([0.0204, 0.0187, 0.0607, 0.0437]), None,
             lambda a, b, c, d, e, f: [0.001 * a * b * c * d * e * f - 2.07,
                                       1 - transformer([0, 0, 0.00062, 0.00058])(a, b, c, d, e, f)],
             0),
    100: Case([1, 2, 0, 4, 0, 1, 1], 680.6300573,
              lambda a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2 + c**4 + 3 * (d - 11)**2
              + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, None,
              lambda a, b, c, d, e, f, g: [127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                                           282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                                           196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                                           3 * a * b - sphere(2 * a, b, c, c) - 5 * f + 11 * g]),
    104: Case([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396, reactor, None, reactor_limits, 0.1, 10),
    106: Case([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.330923,
              lambda a, b, c, *x: a + b + c, None,
              lambda a, b, c, d, e, f, g, h: [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d),
                                              1 - 0.01 * (h - e),
                                              a * f - 833.33252 * d - 100 * a + 83333.333,
                                              b * g - 1250 * e - b * d + 1250 * d,
                                              c * h - 1250000 - c * e + 2500 * e],
              [100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5]),
    108: Case([1] * 9, -0.8660254038,
              lambda a, b, c, d, e, f, g, h, i: (b * c - a * d - c * i + e * i - e * h + f * g) / 2,
              None, hexagon, [*[-INF] * 8, 0]),
    111: Case([-2.3] * 10, -47.76109026, lambda *x: gibbs(*map(exp, x)),
              lambda *x: atoms(*map(exp, x)), None, -100, 100),
    112: Case([0.1] * 10, -47.76109026, gibbs, atoms, None, 1e-6),
    113: Case([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, wong, None, wong_limits),
}
# fmt: on
