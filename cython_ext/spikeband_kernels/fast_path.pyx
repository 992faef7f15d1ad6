# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The usual block's way from socket to socket, without the interpreter. See fast_path.pyi for the interface."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t

from spikeband_kernels.accumulator cimport Accumulator
from spikeband_kernels.decoding cimport Decoding
from spikeband_kernels.freshness cimport Freshness
from spikeband_kernels.header cimport SB_FIRST_SAMPLE, SB_SENT_NS, SB_UNIX_NS, sb_header, sb_is_alike, sb_read_header
from spikeband_kernels.packing cimport put_bytes, put_floats, put_unsigned
from spikeband_kernels.sockets cimport Frame, Socket
from spikeband_kernels.stage cimport Stage
from spikeband_kernels.guard cimport ArrayWatch

from time import perf_counter

cdef enum:
    MOST_FINGERS = 32
    PACKED_BYTES = 256  # of what Python packs before a position, and again after it


cdef class PacketLoop:
    cdef Socket ingest, updates
    cdef Frame header, payload
    cdef object on_other, on_bin, on_behind, close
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
    # The open bin; Python decodes it while `runner` is None.
    cdef object driver
    cdef Decoding runner
    cdef ArrayWatch guard
    cdef bytes before, after
    cdef double end_s

    def __init__(self, Socket ingest not None, Socket updates not None, on_other, on_bin, on_behind, double turn_s):
        self.ingest, self.updates, self.header, self.payload = ingest, updates, Frame(), Frame()
        self.on_other, self.on_bin, self.on_behind, self.turn_s = on_other, on_bin, on_behind, turn_s

    def follow(self, bytes header, Stage stage not None, close, uint64_t next_sample, Py_ssize_t itemsize,
               Py_ssize_t most_rows, Freshness freshness, double drift):
        if itemsize not in (2, 4):
            raise ValueError("samples are int16 or float32")
        self.stage = stage if sb_read_header(&self.known, header, len(header)) else None
        self.close, self.next_sample, self.itemsize, self.most_rows = close, next_sample, itemsize, most_rows
        self.freshness, self.drift, self.runner = freshness, drift, None

    def stop(self):
        self.stage = None

    def expect(self, double end_s, driver=None, bytes before=b"", bytes after=b""):
        self.end_s, self.driver, self.before, self.after = end_s, driver, before, after
        is_decoded = driver is not None and max(len(before), len(after)) <= PACKED_BYTES
        self.runner, self.guard = (driver.runner, driver.guard) if is_decoded else (None, None)
        if self.guard is not None and self.guard.channels.mean.shape[0] != self.runner.window.channels:
            self.runner = None  # field potentials, which the guard first has to sum up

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
        """False, with nothing changed, unless this is the stream's next block and it ends one bin at most."""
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
        closed = ahead = sent = None
        # For a single feature, even the copy into an array can wait until the position is out.
        if single is not None:
            single.finish()
            values, width = &single.means[0], 0 if single.is_empty or single.has_faults else single.channels
        elif (closed := self.close()) is not None and closed[1] is None:
            joined = closed[0]
            values, width = &joined[0], joined.shape[0]
        cdef double extracted = perf_counter(), decoded
        cdef double expires = INFINITY if self.freshness is None else self.freshness.expiry(self.end_s)
        if extracted <= expires and self.is_decoder_alone() and width == self.runner.window.channels:
            has_passed = self.guard is None or self.guard.judge(values, NULL)
            moved = self.runner.advance(values, NULL, True) if has_passed else None
            ahead = has_passed, moved
            if has_passed and not moved[2] and len(moved[0]) == len(moved[1]) <= MOST_FINGERS:
                decoded = perf_counter()
                self.publish(header, moved[0], moved[1])
                sent = decoded, perf_counter()
        sent_ns = header.number[SB_SENT_NS] if header.has[SB_SENT_NS] else None
        closed = closed if single is None else single.closed()
        self.on_bin(closed, expires, sent_ns, ahead, (started, self.heard, extracted), sent)

    cdef bint is_decoder_alone(self) except -1:
        """Every swap, mask and freeze gives the driver a new runner."""
        driver = self.driver
        return (self.runner is not None and driver.runner is self.runner
                and driver.scheduled is None and driver.assistance is None)

    cdef publish(self, sb_header *header, list position, list velocity):
        cdef char[2 * PACKED_BYTES + 2 * 9 * MOST_FINGERS + 64] message
        cdef char *at = put_bytes(message, self.before)
        if header.has[SB_SENT_NS]:
            message[0] += 1  # the map's count of entries
            at = put_unsigned(put_bytes(at, b"\xa7sent_ns"), header.number[SB_SENT_NS])
        at = put_floats(put_bytes(at, b"\xa8position"), position)
        at = put_floats(put_bytes(at, b"\xa8velocity"), velocity)
        at = put_bytes(at, self.after)
        self.updates.send(b"position", 8, True)
        self.updates.send(message, at - message, False)


cdef inline double seconds(sb_header *header, int which) noexcept:
    return header.number[which] / 1e9 if header.has[which] else NAN
