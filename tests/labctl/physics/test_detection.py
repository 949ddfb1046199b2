from math import comb

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labctl.physics.detection import Bucket


@given(st.integers(1, 8), st.floats(0.05, 1), st.floats(0, 0.3))
def test_click_detectors_follow_the_inclusion_exclusion_formula(detectors, h, dark):
    response = Bucket(efficiency=h, detectors=detectors, dark_counts=dark).response(5)
    for n in range(6):
        for k in range(6):
            silent = [(detectors - k + j) / detectors for j in range(k + 1)]
            terms = [
                (-1) ** j * comb(k, j) * (1 - h * part) ** n * np.exp(-dark * part)
                for j, part in enumerate(silent)
            ]
            assert np.isclose(response[k, n], comb(detectors, k) * sum(terms), atol=1e-10)


def test_a_resolving_bucket_is_binomial():
    expected = [comb(3, k) * 0.6**k * 0.4 ** (3 - k) for k in range(4)]
    assert np.allclose(Bucket(efficiency=0.6).response(3)[:, 3], expected)
