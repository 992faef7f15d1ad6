# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Leaves stimulation pulses out, before any filter can ring. See blanker.pyi for the interface."""

from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from spikeband_kernels.rows cimport aligned_zeros, sb_find_pulses, sb_follow_levels, sb_widen
from spikeband_kernels.stage cimport Stage

import numpy as np

cdef enum:
    PIECE_ROWS = 64
    # What becomes of a row.
    KEPT = 0
    BLANKED = 1
    ABSENT = 2

cdef float LEVEL_SHARE = 0.125


cdef class Blanker(Stage):
    cdef Stage inner
    cdef public int64_t blanked
    cdef uint64_t sample  # the number of the next row to come in
    # Finding pulses.
    cdef float above
    cdef float[::1] level, bounds, widened
    cdef int64_t before, after, level_every, margin_left
    cdef bint has_level, was_pulse
    # The spans that it was told of, in order, as rows of start and stop.
    cdef uint64_t[:, ::1] spans
    cdef Py_ssize_t next_span
    # The last `before` rows, which a pulse that comes next would still take with it.
    cdef uint8_t[::1] held
    cdef uint8_t[::1] fates  # of those, and then of the piece in hand

    def __init__(self, Stage inner not None, float above, int64_t before, int64_t after, int64_t level_every):
        if before < 0 or after < 0 or level_every < 1 or not above > 0:
            raise ValueError("needs a size above 0, margins from 0 up, and level_every from 1 up")
        self.inner, self.channels, self.remaining = inner, inner.channels, inner.remaining
        self.above, self.before, self.after, self.level_every = above, before, after, level_every
        self.level, self.widened = aligned_zeros((self.channels,)), aligned_zeros((self.channels,))
        self.bounds = aligned_zeros((2 * self.channels,))
        self.held = np.zeros(4 * self.channels * before + 1, np.uint8)
        self.fates = np.zeros(before + PIECE_ROWS, np.uint8)
        self.spans = np.zeros((0, 2), np.uint64)

    def expect(self, int64_t samples):
        self.remaining = samples
        self.inner.expect(samples)

    def restart(self, uint64_t sample):
        self.sample, self.margin_left, self.has_level, self.was_pulse = sample, 0, False, False
        self.fates[:] = ABSENT

    def leave_out(self, spans):
        waiting = np.asarray(self.spans[self.next_span :]).tolist()
        self.spans, self.next_span = np.array(sorted([*waiting, *map(list, spans)]), np.uint64).reshape(-1, 2), 0

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t piece, row_bytes = self.channels * itemsize
        self.remaining -= count
        while count:
            piece = min(count, <int64_t>PIECE_ROWS)
            memset(&self.fates[self.before], KEPT, piece)
            if isfinite(self.above):
                self.find_pulses(rows, itemsize, piece)
            self.mark_spans(piece)
            self.pass_on(rows, itemsize, piece)
            self.sample += piece
            rows, count = rows + piece * row_bytes, count - piece

    cdef void find_pulses(self, const char *rows, Py_ssize_t itemsize, Py_ssize_t count) noexcept nogil:
        """The levels move at fixed sample numbers, so that the result is the same in any packets."""
        cdef uint8_t[PIECE_ROWS] is_pulse
        cdef Py_ssize_t row = 0, length, phase, row_bytes = self.channels * itemsize
        cdef bint any_pulse = False
        if not self.has_level:
            self.begin_levels(rows, itemsize)
        while row < count:
            phase = (self.sample + row) % self.level_every
            length = min(count - row, self.level_every - phase)
            any_pulse |= sb_find_pulses(is_pulse + row, rows + row * row_bytes, itemsize == 4, length, self.channels,
                                        &self.bounds[0])
            row += length
            if phase + length == self.level_every:
                # One pulse must not move the levels, but a lasting step must, or all would be blanked for good.
                if self.was_pulse or not is_pulse[row - 1]:
                    self.follow_levels(rows + (row - 1) * row_bytes, itemsize)
                self.was_pulse = is_pulse[row - 1]
        if not (any_pulse or self.margin_left):
            return
        for row in range(count):
            if is_pulse[row]:
                memset(&self.fates[row], BLANKED, self.before + 1)
                self.margin_left = self.after
            elif self.margin_left:
                self.fates[self.before + row] = BLANKED
                self.margin_left -= 1

    cdef void begin_levels(self, const char *row, Py_ssize_t itemsize) noexcept nogil:
        cdef Py_ssize_t channel
        sb_widen(&self.level[0], row, itemsize == 4, self.channels, 0)
        for channel in range(self.channels):
            if not isfinite(self.level[channel]):
                self.level[channel] = 0
        self.follow_levels(row, itemsize)
        self.has_level = True

    cdef void follow_levels(self, const char *row, Py_ssize_t itemsize) noexcept nogil:
        sb_widen(&self.widened[0], row, itemsize == 4, self.channels, 0)
        sb_follow_levels(&self.level[0], &self.bounds[0], &self.widened[0], itemsize == 4, self.channels, self.above,
                         LEVEL_SHARE)

    cdef void mark_spans(self, Py_ssize_t count) noexcept nogil:
        cdef uint64_t start, stop, end = self.sample + count
        cdef Py_ssize_t span = self.next_span
        while span < self.spans.shape[0] and self.spans[span, 0] < end:
            start, stop = max(self.spans[span, 0], self.sample), min(self.spans[span, 1], end)
            if start < stop:
                memset(&self.fates[self.before + <Py_ssize_t>(start - self.sample)], BLANKED, stop - start)
            if span == self.next_span and self.spans[span, 1] <= end:
                self.next_span += 1
            span += 1

    cdef void pass_on(self, const char *rows, Py_ssize_t itemsize, Py_ssize_t count) noexcept nogil:
        """The oldest `count` rows go on, and the newest `before` are held."""
        cdef Py_ssize_t row_bytes = self.channels * itemsize, old = min(count, self.before), new = count - old
        cdef char *held = <char *>&self.held[0]
        self.feed(held, itemsize, &self.fates[0], old)
        self.feed(rows, itemsize, &self.fates[old], new)
        memmove(held, held + old * row_bytes, (self.before - old) * row_bytes)
        memcpy(held + (self.before - old) * row_bytes, rows + new * row_bytes, old * row_bytes)
        memmove(&self.fates[0], &self.fates[0] + count, self.before)

    cdef void feed(self, const char *rows, Py_ssize_t itemsize, const uint8_t *fates, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t start = 0, stop
        while start < count:
            stop = start + 1
            while stop < count and fates[stop] == fates[start]:
                stop += 1
            if fates[start] == KEPT:
                self.inner.add_rows(rows + start * self.channels * itemsize, itemsize, stop - start)
            else:
                self.inner.skip(stop - start)
            if fates[start] == BLANKED:
                self.blanked += stop - start
            start = stop
