# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The usual packet's way from socket to socket, without the interpreter. See fast_path.pyi for the interface."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.time cimport perf_counter
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from spikeband_kernels.decoding cimport Decoding
from spikeband_kernels.followed cimport Followed, FollowedNeural
from spikeband_kernels.guard cimport ArrayCheck, ZScorer
from spikeband_kernels.header cimport SB_SENT_NS, sb_header, sb_is_alike, sb_read_header
from spikeband_kernels.output_filter cimport OutputStep
from spikeband_kernels.sockets cimport Frame, Socket

import numpy as np


cdef class PacketLoop:
    cdef Socket ingest, updates
    cdef Frame header, payload
    cdef object on_other, on_bin, on_behind, pack
    cdef double turn_s
    cdef public bint is_paused, is_behind
    cdef public list followed
    # The streams whose bin has had its last packet, and of the latest such packet its stamp and when it was read.
    cdef list ended
    cdef object sent_ns
    cdef double started
    # The next bin; Python decodes it while `decoding` is None.
    cdef list joined
    cdef float[::1] features
    cdef ArrayCheck array
    cdef ZScorer z_scorer
    cdef Decoding decoding
    cdef OutputStep output
    cdef dict message

    def __init__(self, Socket ingest not None, Socket updates not None, pack, on_other, on_bin, on_behind,
                 double turn_s):
        self.ingest, self.updates, self.header, self.payload = ingest, updates, Frame(), Frame()
        self.pack, self.on_other, self.on_bin, self.on_behind, self.turn_s = pack, on_other, on_bin, on_behind, turn_s
        self.followed, self.ended, self.features = [], [], np.empty(0, np.float32)

    def expect(self, list joined not None, parts, dict message not None):
        self.joined, self.message = joined, message
        self.array, self.z_scorer, self.decoding, self.output = parts
        if not self.array.channels.mean.shape[0] == self.z_scorer.mean.shape[0] == self.decoding.features:
            self.decoding = None
            raise ValueError("the parts differ in their number of features")
        if self.features.shape[0] != self.decoding.features:
            self.features = np.empty(self.decoding.features, np.float32)

    def expect_nothing(self):
        self.decoding = None

    def __call__(self):
        cdef double began = perf_counter(), started = began
        while not self.is_paused:
            if not self.ingest.receive(self.header, False):
                self.is_behind = False
                return
            if not (self.header.more and self.ingest.receive(self.payload, False)):
                self.on_other(b"", None, 1, started)
            elif self.payload.more or not self.take(started):
                self.leave_to_python(started)
            started = perf_counter()
            if started - began > self.turn_s:
                self.is_behind = True
                self.on_behind(began)
                return

    cdef leave_to_python(self, double started):
        cdef Py_ssize_t frames = 2
        while self.payload.more and self.ingest.receive(self.payload, False):
            frames += 1
        payload, self.payload = self.payload, Frame()  # Python may keep it
        self.on_other(PyBytes_FromStringAndSize(self.header.data, self.header.size), payload, frames, started)

    cdef bint take(self, double started) except -1:
        """False unless this is the next packet of a stream that it follows."""
        cdef sb_header header
        if not sb_read_header(&header, <uint8_t *>self.header.data, self.header.size):
            return False
        cdef Followed stream = self.stream_of(&header)
        if stream is not None and stream.ending is not None:
            self.end_bins()
            stream = self.stream_of(&header)
        if stream is None or not stream.take(&header, self.payload, self.is_behind):
            return False
        if stream.ending is not None:
            self.ended.append(stream)
            self.sent_ns = header.number[SB_SENT_NS] if header.has[SB_SENT_NS] else None
            self.payload, self.started = Frame(), started
            if self.decoding is None or len(self.ended) == len(self.joined):
                self.end_bins()
        elif self.decoding is not None and stream is self.joined[0] and (<FollowedNeural>stream).is_nearly_full:
            self.decoding.stepper.prefetch()  # after a bin's time, its weights are no longer in the cache
        return True

    cdef Followed stream_of(self, sb_header *header):
        cdef Followed stream
        for stream in self.followed:
            if sb_is_alike(header, &stream.known):
                return stream
        return None

    cpdef end_bins(self):
        cdef FollowedNeural stream
        if not self.ended:
            return
        ended, self.ended, sent = self.ended, [], None
        for stream in ended:
            stream.end_bin()
        cdef double extracted = perf_counter(), decoded
        if self.decoding is not None and len(ended) == len(self.joined) and self.join(extracted) and self.move():
            decoded = perf_counter()
            self.publish()
            sent = decoded, perf_counter()
        self.on_bin(ended, self.sent_ns, (self.started, ended[len(ended) - 1].heard, extracted), sent)
        for stream in ended:
            stream.begin_bin()

    cdef bint join(self, double now) except -1:
        """False if a stream's bin is empty, faulty or stale."""
        cdef FollowedNeural stream
        cdef const float[::1] values
        cdef Py_ssize_t width = 0
        for stream in self.joined:
            if stream.closed is None or stream.closed[1] is not None or now > stream.expires:
                return False
            values = stream.closed[0]
            if width + values.shape[0] > self.features.shape[0]:
                return False
            memcpy(&self.features[width], &values[0], 4 * values.shape[0])
            width += values.shape[0]
        return width == self.features.shape[0]

    cdef bint move(self) except -1:
        """Monitor, source and output, as in the closed loop's step. False, with nothing moved, if there is a flag."""
        self.array.take(&self.features[0], NULL)
        self.array.is_ahead = True
        self.z_scorer.take(&self.features[0], NULL)
        if not self.array.has_passed() or self.z_scorer.outliers or not self.z_scorer.is_usable:
            return False
        self.decoding.take(&self.z_scorer.values[0])
        position, velocity = self.decoding.step(self.output.position)
        self.output.follow(position, velocity, self.decoding.integrates)
        return True

    cdef publish(self):
        self.message["position"] = self.output.position
        self.message["velocity"] = self.output.velocity
        if self.sent_ns is not None:
            self.message["sent_ns"] = self.sent_ns
        cdef bytes packed = self.pack(self.message)
        self.updates.send(b"position", 8, True)
        self.updates.send(packed, len(packed), False)
