from libc.stdint cimport uint8_t, uint64_t

from spikeband_kernels.freshness cimport Freshness
from spikeband_kernels.header cimport sb_header
from spikeband_kernels.sockets cimport Frame
from spikeband_kernels.stage cimport Stage


cdef class Followed:
    cdef sb_header known
    cdef readonly bint is_readable
    cdef uint64_t next_sample
    cdef Py_ssize_t row_bytes, most_rows
    cdef public Py_ssize_t blocks, samples
    cdef readonly double heard
    cdef Frame ending  # the packet that ends the open bin, until that is closed

    cdef Py_ssize_t rows_in(self, sb_header *header, Frame payload) noexcept
    cdef bint take(self, sb_header *header, Frame payload, bint is_behind) except -1


cdef class FollowedHand(Followed):
    cdef public list packets


cdef class FollowedNeural(Followed):
    cdef Stage stage
    cdef object close
    cdef Freshness freshness
    cdef double drift
    cdef Py_ssize_t itemsize, own_rows
    cdef bint is_nearly_full  # another packet like the last will end the bin
    cdef public double end_s
    cdef readonly double expires
    cdef readonly object closed
    cdef public bint keeps_samples
    cdef uint8_t[::1] room
    cdef Py_ssize_t kept_bytes

    cdef keep(self, Frame payload)
    cdef end_bin(self)
    cdef begin_bin(self)
