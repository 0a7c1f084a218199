"""A long record, read where it lies, in chunks that stay in the cache."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import covariance_root
from beamdsl._runtime.lapack import lapack

_CHUNK_BYTES = 2**18  # Half of a small second-level cache.
_PIECE = 2**14  # Samples of the output. A sum of more would lose digits in single precision.
_FRAME = 256  # Samples, for each 32 rows. The frames' products are then an eighth of the record.
# If the earlier rows predict all but this share of a row's power, XXᴴ has too few correct digits.
_RESOLVED_SHARE = 1e-10


def precision_of(x: NDArray[Any]) -> np.dtype[Any]:
    """The smaller complex type that holds `x` without loss."""
    is_single = np.result_type(x.dtype, np.complex64) == np.complex64
    return np.dtype(np.complex64 if is_single else np.complex128)


class Record:
    """Samples `x` of any numeric type and layout, as rows p·taps + l that hold x[p, n − l].

    The first `lead` columns of `x` come before the record, and only fill the delays.
    """

    def __init__(self, x: NDArray[Any], taps: int = 1, lead: int = 0) -> None:
        self.x, self.taps, self.lead = x, taps, lead
        self.rows, self.count = len(x) * taps, x.shape[1] - lead
        self.frame = _FRAME * -(-self.rows // 32)
        self.dtype = precision_of(x)
        self.real_dtype = np.finfo(self.dtype).dtype

    def read(self, start: int, into: NDArray[Any]) -> None:
        """Fill the columns of `into` from sample `start` on."""
        for delay in range(self.taps):
            first = self.lead + start - delay
            missing = min(max(-first, 0), into.shape[1])
            rows = into[delay :: self.taps]
            if missing:
                rows[:, :missing] = 0
            rows[:, missing:] = self.x[:, first + missing : first + into.shape[1]]

    def columns(self, places: NDArray[np.intp]) -> Complex:
        """These samples, in double precision. Every tap must have a sample there."""
        samples = np.empty((self.rows, places.size), complex)
        for delay in range(self.taps):
            samples[delay :: self.taps] = self.x[:, places + (self.lead - delay)]
        return samples

    def chunks(self) -> Iterator[tuple[slice, NDArray[Any], NDArray[Any]]]:
        """Each chunk's place, its samples, and the buffer that they begin, as (I, Q) pairs."""
        length = self.frame * max(1, _CHUNK_BYTES // (self.dtype.itemsize * self.rows * self.frame))
        length = min(length, self.count)
        # The spare columns keep the rows from all falling on the same lines of the cache.
        buffer = np.empty((self.rows, length + 8), self.dtype)
        pairs = buffer.view(self.real_dtype)
        for start in range(0, self.count, length):
            samples = buffer[:, : min(length, self.count - start)]
            self.read(start, samples)
            yield slice(start, start + samples.shape[1]), samples, pairs

    @cached_property
    def products(self) -> Real:
        """Each frame's Σxxᴴ, as `packed` gives it."""
        from beamdsl._methods.blind.long_records.kernels import frame_products

        size = self.rows + self.rows % 2
        products = np.empty((-(-self.count // self.frame), size, size))
        for place, samples, pairs in self.chunks():
            frame_products(
                pairs, samples.shape[1], self.frame, products[place.start // self.frame :]
            )
        return products.reshape(len(products), -1)

    def packed(self, matrix: Complex) -> Real:
        """A Hermitian matrix as a real vector, such that tr(AB) = packed(A)·packed(B)."""
        padded = np.zeros((self.rows + self.rows % 2,) * 2)
        padded[: self.rows, : self.rows] = matrix.real + matrix.imag
        return padded.ravel()

    def unpacked(self, vector: Real) -> Complex:
        both = vector.reshape(self.rows + self.rows % 2, -1)[: self.rows, : self.rows]
        return (both + both.T) / 2 + 0.5j * (both - both.T)

    def frame_powers(self, matrix: Complex) -> Real:
        """The mean of xᴴ·matrix·x in each frame."""
        powers = self.products @ self.packed(matrix / self.frame)
        powers[-1] *= self.frame / ((self.count - 1) % self.frame + 1)
        return powers

    @cached_property
    def covariance(self) -> Complex:
        """R = XXᴴ/N. It is not finite if a sample is not."""
        with np.errstate(invalid="ignore", over="ignore"):
            total = np.ones(len(self.products)) @ self.products
            return self.unpacked(total / self.count)

    @cached_property
    def root(self) -> Complex:
        """F with FFᴴ = R, with as many columns as rows."""
        powers = self.covariance.diagonal().real
        root, failed = lapack().zpotrf(self.covariance + np.diag(powers == 0), lower=True)
        if not failed and (root.diagonal().real ** 2 > _RESOLVED_SHARE * powers).all():
            return root * (powers > 0)
        root = np.zeros((self.rows, self.rows), complex)
        for _, samples, _ in self.chunks():
            joined = np.hstack([root, samples])
            root = covariance_root(joined) * np.sqrt(joined.shape[1])
        return root / np.sqrt(self.count)

    @cached_property
    def scaled_root(self) -> Complex:
        """The fewest samples that have the record's covariance."""
        return self.root * np.sqrt(self.rows)

    def output_powers(self, weights: Complex) -> Real:
        """The mean of |wᴴx|² in each frame."""
        return self.frame_powers(np.outer(weights, weights.conj()))

    def pieces(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Each piece's place and samples. They are copied only if BLAS cannot read them as is."""
        x = self.x[:, self.lead :]
        if self.taps == 1 and x.dtype == self.dtype and x.strides[1] == x.itemsize:
            for start in range(0, self.count, _PIECE):
                place = slice(start, min(start + _PIECE, self.count))
                yield place, x[:, place]
        else:
            yield from ((place, samples) for place, samples, _ in self.chunks())

    def outputs(self, weights: Complex) -> Iterator[tuple[slice, NDArray[Any]]]:
        """y = wᴴx, piece by piece, in the record's precision."""
        conjugate = weights.ravel().conj().astype(self.dtype)
        return ((place, conjugate @ samples) for place, samples in self.pieces())

    def output(self, weights: Complex) -> NDArray[Any]:
        output = np.empty(self.count, self.dtype)
        for place, piece in self.outputs(weights):
            output[place] = piece
        return output

    def envelope(self, weights: Complex) -> NDArray[Any]:
        """|y|, which takes half of the memory."""
        envelope = np.empty(self.count, self.real_dtype)
        for place, piece in self.outputs(weights):
            np.abs(piece, out=envelope[place])
        return envelope
