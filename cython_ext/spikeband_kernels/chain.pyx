# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Several features of the same samples, after a reference. See chain.pyi for the interface."""

from cpython.ref cimport PyObject
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t

from spikeband_kernels.reference cimport Reference
from spikeband_kernels.rows cimport aligned_zeros, sb_extremes
from spikeband_kernels.stage cimport Stage

import numpy as np

cdef enum:
    MOST_STAGES = 9
    # Every feature reads a piece of this size while it is in cache, so a block is fetched from memory once.
    PIECE_VALUES = 32 * 1024


cdef class Chain(Stage):
    cdef tuple kept
    cdef PyObject *stages[MOST_STAGES]
    cdef Py_ssize_t count
    cdef Reference reference
    cdef float[:, ::1] piece
    cdef float[::1] low, high
    cdef readonly object is_railed, is_sound
    cdef uint8_t[::1] railed, sound

    def __init__(self, stages, Reference reference=None):
        if not len(stages):
            raise ValueError("needs a stage")
        self.channels = (<Stage?>stages[0]).channels
        self.use(stages, reference)
        self.piece = aligned_zeros((max(32, PIECE_VALUES // self.channels), self.channels))
        self.low, self.high = np.float32([[np.inf], [-np.inf]]).repeat(self.channels, axis=1)
        self.railed, self.sound = self.is_railed, self.is_sound = np.zeros((2, self.channels), np.uint8)

    def use(self, stages, Reference reference):
        cdef Stage stage
        if len(stages) > MOST_STAGES:
            raise ValueError(f"takes up to {MOST_STAGES} stages")
        for stage in stages:
            if stage.channels != self.channels or (reference is not None and reference.channels != self.channels):
                raise ValueError("the stages differ in their channels")
        self.kept, self.count, self.reference = tuple(stages), len(stages), reference
        for index, stage in enumerate(self.kept):
            self.stages[index] = <PyObject *>stage

    def expect(self, int64_t samples):
        self.remaining = samples
        for stage in self.kept:
            stage.expect(samples)

    def review(self, float rail, const uint8_t[::1] is_wanted not None):
        cdef Py_ssize_t channel
        cdef bint any_railed = False
        if is_wanted.shape[0] != self.channels:
            raise ValueError(f"needs {self.channels} channels")
        for channel in range(self.channels):
            self.railed[channel] = max(-self.low[channel], self.high[channel]) >= rail
            self.sound[channel] = is_wanted[channel] and not self.railed[channel] and self.low[channel] < self.high[channel]
            self.low[channel], self.high[channel] = INFINITY, -INFINITY
            any_railed |= self.railed[channel]
        return any_railed

    cdef void skip(self, int64_t count) noexcept nogil:
        cdef Py_ssize_t index
        self.remaining -= count
        for index in range(self.count):
            (<Stage>self.stages[index]).skip(count)

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t index, length, row_bytes = self.channels * itemsize
        self.remaining -= count
        while count:
            length = min(count, self.piece.shape[0])
            if self.reference is not None:
                sb_extremes(&self.low[0], &self.high[0], rows, itemsize == 4, length, self.channels)
                self.reference.subtract(rows, itemsize == 4, length, &self.piece[0, 0])
            for index in range(self.count):
                if self.reference is None:
                    (<Stage>self.stages[index]).add_rows(rows, itemsize, length)
                else:
                    (<Stage>self.stages[index]).add_rows(<const char *>&self.piece[0, 0], 4, length)
            rows, count = rows + length * row_bytes, count - length
