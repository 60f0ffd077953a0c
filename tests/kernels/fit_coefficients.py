"""Fits the polynomials of the elementary functions, and prints smcframe/kernels/coefficients.py.

python tests/kernels/fit_coefficients.py > smcframe/kernels/coefficients.py
"""

import mpmath
from mpmath import atan, atanh, cos, erf, erfc, exp, log, loggamma, mpf, pi, sin, sqrt

HEADER = '''"""Chebyshev interpolants, the highest power first. tests/kernels/fit_coefficients.py writes them."""'''


def of_root(function):
    return lambda square: function(sqrt(square))


def scaled_erfc(t):
    x = 4 * (1 + t) / (1 - t)
    return ((1 + 2 * x) * exp(x * x) * erfc(x) - 1) * (x + 4) / x


# The name, what it stands for, the function, its interval and the number of coefficients.
FITS = [
    (
        "EXP_TAIL",
        "(exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2",
        lambda r: (exp(r) - 1 - r) / r**2,
        (-0.3466, 0.34661),
        11,
    ),
    (
        "ATANH_TAIL",
        "(2 atanh(s) - 2 s - 2 s^3 / 3) / s^5 in s^2 <= 0.029438",
        of_root(lambda s: (2 * atanh(s) - 2 * s - 2 * s**3 / 3) / s**5),
        (0, 0.029438),
        8,
    ),
    (
        "LOG_OF_REST",
        "(log(1 - p) + p) / p^2 for 0 <= p <= 1 / 8",
        lambda p: (log(1 - p) + p) / p**2,
        (1e-20, 0.125),
        10,
    ),
    ("SINE", "(sin(r) - r) / r^3 in r^2 <= 0.6171", of_root(lambda r: (sin(r) - r) / r**3), (1e-20, 0.6171), 6),
    (
        "COSINE",
        "(cos(r) - 1 + r^2 / 2) / r^4 in r^2 <= 0.6171",
        of_root(lambda r: (cos(r) - 1 + r * r / 2) / r**4),
        (1e-20, 0.6171),
        6,
    ),
    ("ARCTAN", "(atan(t) - t) / t^3 in t^2 <= 1 / 4", of_root(lambda t: (atan(t) - t) / t**3), (1e-20, 0.25), 13),
    ("ERF", "erf(x) / x - 1 in x^2 <= 1", of_root(lambda x: erf(x) / x - 1), (1e-20, 1), 13),
    (
        "SCALED_ERFC",
        "((1 + 2 x) exp(x^2) erfc(x) - 1) (x + 4) / x in (x - 4) / (x + 4), for x >= 0",
        scaled_erfc,
        (-1 + 1e-15, 1 - 1e-15),
        26,
    ),
    ("GAMMALN", "log(Gamma(2 + t)) / t for -3 / 4 <= t <= 1 / 4", lambda t: loggamma(2 + t) / t, (-0.75, 0.25), 20),
    (
        "STIRLING",
        "x (log(Gamma(x)) - (x - 1 / 2) log(x) + x - log(2 pi) / 2) in 1 / x^2, for x >= 8",
        of_root(lambda r: (loggamma(1 / r) - (1 / r - 0.5) * log(1 / r) + 1 / r - log(2 * pi) / 2) / r),
        (1e-20, 1 / 64),
        6,
    ),
]


def listing(name, meaning, items):
    return "\n".join([f"{name} = (", *(f"    {item}," for item in items), ")", f'"""{meaning}."""'])


def main():
    print(HEADER, end="\n\n")
    for name, meaning, function, interval, count in FITS:
        with mpmath.workprec(200):
            coefficients = mpmath.chebyfit(function, [mpf(end) for end in interval], count)
        print(listing(name, meaning, map(float, coefficients)))
    with mpmath.workprec(1400):
        bits = int(mpmath.floor(2**1216 / (2 * pi)))
    words = [f"0x{(bits >> shift) % 2**64:016X}" for shift in range(1216, -1, -64)]
    print(listing("INVERSE_TURN", "1 / (2 pi) in words of 64 bits, of which the first is its whole part", words))


if __name__ == "__main__":
    main()
