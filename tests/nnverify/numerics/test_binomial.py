"""Bounds on a rate, against quadrature and against the exact chance of ever being wrong."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import chi2, norm

from nnverify.numerics.binomial import eroded, greatest_rate, least_rate


def log_mixture(count, samples, rate):
    """The likelihood ratio of the rate u `rate` to `rate`, integrated over u around its peak."""

    def log_ratio(u):
        return count * math.log(u) + (samples - count) * math.log1p((1 - u) * rate / (1 - rate))

    peak, width = max(count / samples / rate, 1e-300), math.sqrt(count + 1) / samples / rate
    ends = max(peak - 40 * width, 0), min(peak + 40 * width, 1)
    area = quad(lambda u: math.exp(log_ratio(u) - log_ratio(peak)), *ends, epsabs=0, epsrel=1e-7)
    return math.log(area[0]) + log_ratio(peak)


@pytest.mark.parametrize("doubt", [0.025, 1e-7, 1e-28])
@pytest.mark.parametrize("samples", [200, 10**4, 10**6 - 1, 10**6 + 9, 10**8, 2**31])
def test_the_greatest_rate_is_where_the_martingale_reaches_its_limit(samples, doubt):
    for count in (0, 1, 7, samples // 1000, samples // 3):
        rate, seen = greatest_rate(count, samples, doubt), count / samples
        assert log_mixture(count, samples, rate) >= -math.log(doubt) - 1e-7
        assert log_mixture(count, samples, seen + 0.9 * (rate - seen)) < -math.log(doubt)


@pytest.mark.parametrize("rate", [0.05, 0.5])
@pytest.mark.parametrize("end", ["upper", "lower"])
def test_whoever_stops_at_the_best_moment_is_wrong_no_more_often_than_the_doubt(rate, end):
    def misses(count, samples):
        if end == "upper":
            return greatest_rate(count, samples, 0.1) < rate
        return least_rate(samples - count, samples, 0.1) > 1 - rate

    chances, least = np.ones(1), 0  # of each count, on the paths that have never missed
    for samples in range(1, 301):
        chances = np.convolve(chances, [1 - rate, rate])
        while misses(least, samples):
            least += 1
        chances[:least] = 0
    assert 0.03 < 1 - chances.sum() <= 0.1


def test_the_rates_rise_with_the_count_and_say_nothing_without_samples():
    for bound in (least_rate, greatest_rate):
        assert (np.diff([bound(count, 40, 0.01) for count in range(41)]) >= 0).all()
    assert (least_rate(0, 0, 0.1), greatest_rate(0, 0, 0.1)) == (0, 1)
    assert (least_rate(0, 10**9, 0.1), greatest_rate(10**9, 10**9, 0.1)) == (0, 1)


@pytest.mark.parametrize("radius", [0.0, 0.3, 3.0])
@pytest.mark.parametrize("distance", [3.0, 7.0, 30.0])
def test_erosion_is_exact_for_a_half_space_and_errs_upward_for_a_shell(distance, radius):
    exact = norm.sf(distance)
    assert exact <= eroded(norm.sf(distance - radius), radius) <= exact * (1 + 1e-8)
    assert eroded(chi2.sf((distance - radius) ** 2, 5), radius) >= chi2.sf(distance**2, 5)
    assert eroded(1.0, radius) == 1
