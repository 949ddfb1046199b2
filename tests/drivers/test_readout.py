import math

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.stats import binom, poisson

from drivers import BucketResponse, Config, Detector
from drivers.detection import Bucket, Channel, capped
from drivers.readout import extended, lose_then_add
from tests.support.miscounting import banded, random_readout


@pytest.mark.parametrize("seed", range(20))
def test_a_readout_is_a_lossy_counter_followed_by_added_counts(seed):
    readout = random_readout(np.random.default_rng(seed), 2 + seed % 6)
    adding, losing = lose_then_add(readout)
    assert adding @ losing == pytest.approx(readout)
    assert not np.triu(adding, 1).any() and not np.tril(losing, -1).any()


@pytest.mark.parametrize("seed", range(5))
def test_the_efficiency_acts_first_and_then_the_dark_counts(seed):
    readout = random_readout(np.random.default_rng(seed), 12)
    found = Bucket(efficiency=0.6, dark_counts=0.05, readout=readout).response(3)
    for n in range(4):
        absorbed = np.convolve(binom.pmf(range(n + 1), n, 0.6), poisson.pmf(range(12), 0.05))
        assert found[:, n] == pytest.approx((readout @ absorbed[:12])[:4])


def test_past_the_last_column_each_photon_raises_the_reading_up_to_the_top():
    stated = ((1, 0.1), (0, 0.9), (0, 0), (0, 0))
    assert extended(stated, 5).T[2:].tolist() == [[0, 0.1, 0.9, 0], [0, 0, 0.1, 0.9], [0, 0, 0, 1]]


def test_the_top_reading_means_that_many_or_more():
    bucket = Bucket(readout=banded(rows=3))
    assert bucket.capacity == 2 and not bucket.read_in_full(4)[3:].any()
    assert capped({(2, 5): 1, (4, 5): 10, (1, 0): 7}, [bucket, Bucket()]) == {(2, 5): 11, (1, 0): 7}


def test_a_channel_for_each_number_reads_no_more_than_its_last():
    bucket = Bucket.of_channels([Channel(number=1), Channel(number=2)], resolves_number=True)
    assert bucket.response(3)[:, 3].tolist() == [0, 0, 1, 0]


def test_pixels_as_a_readout_are_the_same_as_click_detectors():
    pixels = Bucket(efficiency=0.7, detectors=4)
    as_matrix = Bucket(efficiency=0.7, readout=Bucket(detectors=4).response(6)[:5])
    assert as_matrix.response(6) == pytest.approx(pixels.response(6))
    assert as_matrix.next_click(4) == pytest.approx(pixels.next_click(4))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"readout": banded().T}, "column 0 .* transpose it"),
        (
            {"readout": banded()[:3, :3]},
            "column 2 of readout adds up to 0.98.* that reading or more",
        ),
        ({"readout": 100 * banded()}, r"readout\[0\]\[0\] is 98, but a chance"),
        ({"readout": [[1, 0], [0]]}, "differ in length"),
        ({"readout": []}, "needs 2 to 100 rows"),
        ({"readout": np.eye(101)}, "needs 2 to 100 rows"),
        ({"readout": [[0, 1], [1, 0]]}, "read 0 more often"),
        ({"readout": [[1, math.nan], [0, 1]]}, "finite"),
        ({"readout": banded(), "detectors": 4}, "leave out detectors"),
        ({"readout_std": 0.01}, "needs a readout"),
        ({"readout": banded(), "readout_std": np.eye(2)}, "6 rows of 6"),
        ({"readout": banded(), "readout_std": -0.1}, "from 0 to 1"),
    ],
)
def test_what_is_no_readout_is_refused_with_its_cause(keys, message):
    with pytest.raises(ValidationError, match=message):
        Bucket(**keys)


def test_a_bucket_without_a_readout_is_stored_without_its_keys():
    assert set(Bucket().model_dump()) == {"efficiency", "dark_counts", "detectors", "channels"}
    bucket = Bucket(readout=banded(), readout_std=0.002)
    assert Bucket.model_validate_json(bucket.model_dump_json()) == bucket


def test_a_labs_own_driver_may_give_arrays_or_lists():
    class Own(Detector):
        response = (BucketResponse(0.9, readout=banded()), BucketResponse(readout=[[1, 0], [0, 1]]))
        identify = count = None

    first, second = Own(Config()).describe_buckets()
    assert np.array_equal(first.readout, banded()) and (first.efficiency, second.capacity) == (
        0.9,
        1,
    )
