# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The streams whose packets the fast path takes. See followed.pyi for the interface."""

from cpython.time cimport perf_counter
from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy

from spikeband_kernels.header cimport SB_FIRST_SAMPLE, SB_SENT_NS, SB_UNIX_NS, sb_read_header

import numpy as np


cdef class Followed:
    def __init__(self, bytes header, uint64_t next_sample, Py_ssize_t row_bytes, Py_ssize_t most_rows):
        if row_bytes < 1:
            raise ValueError("a row cannot be empty")
        self.is_readable = sb_read_header(&self.known, header, len(header))
        self.next_sample, self.row_bytes, self.most_rows = next_sample, row_bytes, most_rows

    cdef Py_ssize_t rows_in(self, sb_header *header, Frame payload) noexcept:
        """0 for a packet that is not of a usual size and place."""
        cdef Py_ssize_t rows = payload.size // self.row_bytes
        if rows > self.most_rows or rows * self.row_bytes != payload.size or header.number[SB_FIRST_SAMPLE] >> 62:
            return 0
        return rows

    cdef bint take(self, sb_header *header, Frame payload, bint is_behind) except -1:
        """False, with nothing changed, for a packet that Python must look at."""
        return False


cdef class FollowedHand(Followed):
    def __cinit__(self):
        self.packets = []

    cdef bint take(self, sb_header *header, Frame payload, bint is_behind) except -1:
        cdef Py_ssize_t rows = self.rows_in(header, payload)
        cdef uint64_t first = header.number[SB_FIRST_SAMPLE]
        if not rows or first < self.next_sample:
            return False
        self.packets.append((first, payload.data[:payload.size]))
        self.next_sample, self.blocks, self.heard = first + rows, self.blocks + 1, perf_counter()
        return True


cdef class FollowedNeural(Followed):
    def __init__(self, bytes header, uint64_t next_sample, Py_ssize_t itemsize, Py_ssize_t most_rows,
                 Stage stage not None, close, Freshness freshness, double drift):
        if itemsize not in (2, 4):
            raise ValueError("samples are int16 or float32")
        Followed.__init__(self, header, next_sample, stage.channels * itemsize, most_rows)
        self.stage, self.close, self.itemsize, self.freshness, self.drift = stage, close, itemsize, freshness, drift
        self.room = np.empty(0, np.uint8)

    def kept_samples(self):
        room, count, self.kept_bytes = np.asarray(self.room), self.kept_bytes, 0
        self.room = room[count:]
        return room[:count]

    cdef bint take(self, sb_header *header, Frame payload, bint is_behind) except -1:
        cdef Py_ssize_t rows = self.rows_in(header, payload)
        if not rows or header.number[SB_FIRST_SAMPLE] != self.next_sample or self.stage.remaining < 1:
            return False
        self.heard = perf_counter()
        if self.freshness is not None:
            self.freshness.take(self.next_sample, rows, self.drift, seconds(header, SB_SENT_NS),
                                seconds(header, SB_UNIX_NS), self.heard, is_behind)
        self.next_sample, self.blocks, self.samples = self.next_sample + rows, self.blocks + 1, self.samples + rows
        if rows >= self.stage.remaining:
            self.ending, self.own_rows = payload, self.stage.remaining
        else:
            self.stage.add_rows(payload.data, self.itemsize, rows)
            self.is_nearly_full = rows >= self.stage.remaining
        if self.keeps_samples:
            self.keep(payload)
        return True

    cdef keep(self, Frame payload):
        cdef uint8_t[::1] larger
        if self.kept_bytes + payload.size > self.room.shape[0]:
            larger = np.empty(self.kept_bytes + payload.size + self.most_rows * self.row_bytes, np.uint8)
            larger[: self.kept_bytes] = self.room[: self.kept_bytes]
            self.room = larger
        memcpy(&self.room[self.kept_bytes], payload.data, payload.size)
        self.kept_bytes += payload.size

    cdef end_bin(self):
        self.stage.add_rows(self.ending.data, self.itemsize, self.own_rows)
        self.closed = self.close()
        self.expires = INFINITY if self.freshness is None else self.freshness.expiry(self.end_s)

    cdef begin_bin(self):
        """With the rest of the packet that ended the last one."""
        cdef Py_ssize_t rest = self.ending.size // self.row_bytes - self.own_rows
        if rest:
            self.stage.add_rows(self.ending.data + self.own_rows * self.row_bytes, self.itemsize, rest)
        self.ending = None


cdef inline double seconds(sb_header *header, int which) noexcept:
    return header.number[which] / 1e9 if header.has[which] else NAN
