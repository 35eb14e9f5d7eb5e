import gmpy2
import numpy as np

from nnverify.numerics.gaussian import MASS_ERROR, MOMENT_ERROR, interval_moments


def test_masses_and_moments_against_high_precision():
    random = np.random.default_rng(0)
    mean, std = 1234.5, 0.37
    low = mean + std * random.uniform(-16, 16, 800)
    high = low + std * 10 ** random.uniform(-9, 1.5, 800)
    masses, moments = interval_moments(low, high, np.array(mean), std)
    with gmpy2.context(precision=500):
        for start, stop, mass, moment in zip(low, high, masses, moments, strict=True):
            a, b = ((gmpy2.mpfr(end) - mean) / std for end in (start, stop))
            exact = (gmpy2.erfc(a / gmpy2.sqrt(2)) - gmpy2.erfc(b / gmpy2.sqrt(2))) / 2
            first = (gmpy2.exp(-a * a / 2) - gmpy2.exp(-b * b / 2)) / gmpy2.sqrt(
                2 * gmpy2.const_pi()
            )
            assert abs(mass - exact) <= MASS_ERROR * exact
            assert abs(moment - (2 * first - (a + b) * exact) / (b - a)) <= MOMENT_ERROR * exact
