"""Secret randomness that can be read at any position: AES-256 in counter mode.

The counter block is the first 8 bytes of SHA-256(label), then the index of the 16-byte block as a
big-endian 64-bit number. Words are little-endian.
"""

import hashlib
import hmac

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from sketchvault.sketching.blocks import Floats

_AES_BLOCK = 16
_ONE = np.uint64(0x3FF << 52)  # the bits of 1.0
_ZEROS = memoryview(bytes(2**18))
_SIGNS_OF_OCTET: Floats = 1.0 - 2.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)


def derive_key(master: bytes, purpose: str, message: bytes) -> bytes:
    """HMAC-SHA256 of the purpose's length (4 bytes, big-endian), the purpose and the message."""
    name = purpose.encode()
    return hmac.digest(master, len(name).to_bytes(4, "big") + name + message, "sha256")


def _prefix(label: str) -> bytes:
    return hashlib.sha256(label.encode()).digest()[:8]


def octets(key: bytes, label: str, count: int, start: int = 0) -> NDArray[np.uint8]:
    """Bytes `start` to `start + count` of the stream `label`."""
    block, skipped = divmod(int(start), _AES_BLOCK)
    counter = _prefix(label) + block.to_bytes(8, "big")
    encryptor = Cipher(algorithms.AES256(key), modes.CTR(counter)).encryptor()
    encryptor.update(bytes(skipped))
    stream = np.empty(count + _AES_BLOCK, np.uint8)
    for done in range(0, count, len(_ZEROS)):
        encryptor.update_into(_ZEROS[: count - done], stream[done:].data)
    return stream[:count]


def words32(key: bytes, label: str, count: int, start: int = 0) -> NDArray[np.uint32]:
    return octets(key, label, 4 * count, 4 * start).view("<u4").astype(np.uint32, copy=False)


def words32_at(key: bytes, label: str, positions: NDArray[np.int64]) -> NDArray[np.uint32]:
    """The words of `words32` at scattered positions: counter mode, with the counters written out."""
    counters = np.empty((len(positions), 2), ">u8")
    counters[:, 0], counters[:, 1] = int.from_bytes(_prefix(label), "big"), positions >> 2
    stream = Cipher(algorithms.AES256(key), modes.ECB()).encryptor().update(counters.tobytes())
    words = np.frombuffer(stream, "<u4").reshape(-1, 4)
    return np.asarray(words[np.arange(len(positions)), positions & 3], np.uint32)


def words64(key: bytes, label: str, count: int, start: int = 0) -> NDArray[np.uint64]:
    return octets(key, label, 8 * count, 8 * start).view("<u8").astype(np.uint64, copy=False)


def signs(key: bytes, label: str, count: int, start: int = 0) -> Floats:
    """One bit each, least significant first: 0 gives +1 and 1 gives -1."""
    first, skipped = divmod(start, 8)
    eights = _SIGNS_OF_OCTET.take(octets(key, label, (skipped + count + 7) // 8, first), axis=0)
    return eights.reshape(-1)[skipped : skipped + count]


def uniforms(key: bytes, label: str, count: int, start: int = 0) -> Floats:
    """(k + 1/2) / 2^52 for the top 52 bits k of each 64-bit word: symmetric, and never 0 or 1."""
    words = words64(key, label, count, start)
    words >>= np.uint64(12)
    words |= _ONE
    draws = words.view(np.float64)  # 1 + k / 2^52, made in place
    draws -= 1 - 2.0**-53
    return draws


def normals(key: bytes, label: str, count: int, start: int = 0) -> Floats:
    """Standard normals, by the inverse distribution function of `uniforms`."""
    from scipy.special import ndtri  # Deriving a key should not load SciPy.

    draws = uniforms(key, label, count, start)
    ndtri(draws, out=draws)
    return draws
