import hashlib
from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats

from sketchvault.sketching import keystream
from tests.sketching import oracles
from tests.sketching.designs import KEY


def test_the_stream_equals_a_vector_from_an_independent_aes():
    # From the package pyaes, which shares no code with OpenSSL. The second read is far past 2^32 blocks.
    first = "1941116cd8a2403fa3a6a61f9368b29b10a6fa7bd14fff79d2807027cd23af5a"
    assert keystream.octets(KEY, "countsketch", 32).tobytes().hex() == first
    assert (
        keystream.octets(KEY, "countsketch", 16, 2**44).tobytes().hex() == "06d25ec48e76b1cb7c0a9ee7ac2ac232"
    )


@pytest.mark.parametrize(("start", "count"), [(0, 0), (0, 1), (5, 11), (15, 2), (16, 16), (33, 600_000)])
def test_any_stretch_of_the_stream_can_be_read_alone(start, count):
    expected = oracles.stream(KEY, "label", start + count)[start:]
    assert keystream.octets(KEY, "label", count, start).tobytes() == expected


def test_words_signs_and_normals_are_addressed_by_position():
    assert keystream.words32(KEY, "a", 9, 3).tolist() == oracles.words(KEY, "a", 12, 4)[3:]
    assert keystream.words64(KEY, "a", 9, 3).tolist() == oracles.words(KEY, "a", 12, 8)[3:]
    assert keystream.signs(KEY, "a", 30, 13).tolist() == oracles.signs(KEY, "a", 43)[13:].tolist()
    expected = [NormalDist().inv_cdf(u) for u in oracles.uniforms(KEY, "a", 50)[7:]]
    np.testing.assert_allclose(keystream.normals(KEY, "a", 43, 7), expected, rtol=1e-13)


def test_normals_are_normal_and_streams_are_unrelated():
    count = 100_000
    draws = keystream.normals(KEY, "a", count)
    assert stats.kstest(draws, "norm").pvalue > 1e-6
    for other in (keystream.normals(KEY, "b", count), keystream.normals(bytes(32), "a", count)):
        assert abs(draws @ other) / count**0.5 < stats.norm.isf(1e-6)


def test_derived_keys_are_hmac_sha256_and_keep_purpose_apart_from_message():
    inner, outer = (bytes(byte ^ pad for byte in KEY.ljust(64, b"\0")) for pad in (0x36, 0x5C))
    expected = hashlib.sha256(outer + hashlib.sha256(inner + b"\0\0\0\2abc").digest()).digest()
    assert keystream.derive_key(KEY, "ab", b"c") == expected
    assert keystream.derive_key(KEY, "a", b"bc") != expected
