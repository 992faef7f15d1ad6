# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The usual packet's way from socket to socket, without the interpreter. See fast_path.pyi for the interface."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t

from spikeband_kernels.accumulator cimport Accumulator
from spikeband_kernels.decoding cimport Decoding
from spikeband_kernels.freshness cimport Freshness
from spikeband_kernels.guard cimport ArrayCheck, ZScorer
from spikeband_kernels.header cimport SB_FIRST_SAMPLE, SB_SENT_NS, SB_UNIX_NS, sb_header, sb_is_alike, sb_read_header
from spikeband_kernels.output_filter cimport OutputStep
from spikeband_kernels.sockets cimport Frame, Socket
from spikeband_kernels.stage cimport Stage

from time import perf_counter


cdef class PacketLoop:
    cdef Socket ingest, updates
    cdef Frame header, payload
    cdef object on_other, on_bin, on_behind, close, pack
    cdef double turn_s
    cdef public bint is_paused, is_behind
    cdef public Py_ssize_t blocks, samples
    cdef public double heard
    # The stream that it follows; none while `stage` is None.
    cdef Stage stage
    cdef Freshness freshness
    cdef sb_header known
    cdef uint64_t next_sample
    cdef Py_ssize_t itemsize, most_rows
    cdef double drift
    # The open bin; Python decodes it while `decoding` is None.
    cdef double end_s
    cdef ArrayCheck array
    cdef ZScorer z_scorer
    cdef Decoding decoding
    cdef OutputStep output
    cdef dict message

    def __init__(self, Socket ingest not None, Socket updates not None, pack, on_other, on_bin, on_behind,
                 double turn_s):
        self.ingest, self.updates, self.header, self.payload = ingest, updates, Frame(), Frame()
        self.pack, self.on_other, self.on_bin, self.on_behind, self.turn_s = pack, on_other, on_bin, on_behind, turn_s

    def follow(self, bytes header, Stage stage not None, close, uint64_t next_sample, Py_ssize_t itemsize,
               Py_ssize_t most_rows, Freshness freshness, double drift):
        if itemsize not in (2, 4):
            raise ValueError("samples are int16 or float32")
        self.stage = stage if sb_read_header(&self.known, header, len(header)) else None
        self.close, self.next_sample, self.itemsize, self.most_rows = close, next_sample, itemsize, most_rows
        self.freshness, self.drift, self.decoding = freshness, drift, None

    def stop(self):
        self.stage = None

    def expect(self, double end_s, parts, dict message):
        self.end_s, self.message, self.decoding = end_s, message, None
        if parts is not None:
            self.array, self.z_scorer, self.decoding, self.output = parts
            if not self.array.channels.mean.shape[0] == self.z_scorer.mean.shape[0] == self.decoding.features:
                self.decoding = None
                raise ValueError("the parts differ in their number of features")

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
        """False, with nothing changed, unless this is the stream's next packet and it ends one bin at most."""
        cdef sb_header header
        if self.stage is None or not sb_read_header(&header, <uint8_t *>self.header.data, self.header.size):
            return False
        cdef Py_ssize_t row_bytes = self.stage.channels * self.itemsize, rows = self.payload.size // row_bytes
        cdef Py_ssize_t own = min(rows, self.stage.remaining)
        if not (sb_is_alike(&header, &self.known) and header.number[SB_FIRST_SAMPLE] == self.next_sample):
            return False
        if not 0 < own <= rows <= self.most_rows or rows * row_bytes != self.payload.size or self.next_sample >> 62:
            return False
        self.heard = perf_counter()
        if self.freshness is not None:
            self.freshness.take(self.next_sample, rows, self.drift, seconds(&header, SB_SENT_NS),
                                seconds(&header, SB_UNIX_NS), self.heard, self.is_behind)
        self.next_sample, self.blocks, self.samples = self.next_sample + rows, self.blocks + 1, self.samples + rows
        cdef Stage stage = self.stage
        stage.add_rows(self.payload.data, self.itemsize, own)
        if not stage.remaining:
            self.end_bin(&header, started)
            if rows > own:
                stage.add_rows(self.payload.data + own * row_bytes, self.itemsize, rows - own)
        return True

    cdef end_bin(self, sb_header *header, double started):
        cdef Accumulator single = self.stage if type(self.stage) is Accumulator else None
        cdef const float[::1] joined
        cdef const float *values = NULL
        cdef Py_ssize_t width = 0
        closed = sent = None
        # For a single feature, even the copy into an array can wait until the position is out.
        if single is not None:
            single.finish()
            values, width = &single.means[0], 0 if single.is_empty or single.has_faults else single.channels
        elif (closed := self.close()) is not None and closed[1] is None:
            joined = closed[0]
            values, width = &joined[0], joined.shape[0]
        cdef double extracted = perf_counter(), decoded
        cdef double expires = INFINITY if self.freshness is None else self.freshness.expiry(self.end_s)
        sent_ns = header.number[SB_SENT_NS] if header.has[SB_SENT_NS] else None
        if self.decoding is not None and width == self.decoding.features and extracted <= expires:
            if self.move(values):
                decoded = perf_counter()
                self.publish(sent_ns)
                sent = decoded, perf_counter()
        closed = closed if single is None else single.closed()
        self.on_bin(closed, expires, sent_ns, (started, self.heard, extracted), sent)

    cdef bint move(self, const float *features) except -1:
        """Monitor, source and output, as in the closed loop's step. False, with nothing moved, if there is a flag."""
        self.array.take(features, NULL)
        self.array.is_ahead = True
        self.z_scorer.take(features, NULL)
        if not self.array.has_passed() or self.z_scorer.outliers or not self.z_scorer.is_usable:
            return False
        self.decoding.take(&self.z_scorer.values[0])
        position, velocity = self.decoding.step(self.output.position)
        self.output.follow(position, velocity, self.decoding.integrates)
        return True

    cdef publish(self, sent_ns):
        self.message["position"] = self.output.position
        self.message["velocity"] = self.output.velocity
        if sent_ns is not None:
            self.message["sent_ns"] = sent_ns
        cdef bytes packed = self.pack(self.message)
        self.updates.send(b"position", 8, True)
        self.updates.send(packed, len(packed), False)


cdef inline double seconds(sb_header *header, int which) noexcept:
    return header.number[which] / 1e9 if header.has[which] else NAN
