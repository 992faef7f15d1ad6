# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The network decoder's work in one bin. See network.pyi for the interface."""

from libc.stdint cimport int64_t

from spikeband_kernels.rows cimport sb_layer, sb_prefetch

import numpy as np


cdef class NetworkStepper:
    cdef const double[::1] inputs
    cdef const int64_t[::1] span_ends
    cdef const float[:, ::1] first, second, last
    cdef float[::1] averages, hidden, deeper, outputs
    cdef double[::1] position
    cdef double pull, low, high, bin_s
    cdef Py_ssize_t channels

    def __init__(self, inputs, span_ends, first, second, last, position, double pull, double low, double high,
                 double bin_s):
        if not len(span_ends) or (np.diff(span_ends, prepend=0) <= 0).any():
            raise ValueError("the spans must rise")
        self.channels = len(inputs) // span_ends[len(span_ends) - 1]
        sizes = self.channels * len(span_ends), first.shape[1], second.shape[1], last.shape[1]
        if (len(first) - 1, len(second) - 1, len(last) - 1, 2 * len(position)) != sizes or not all(sizes):
            raise ValueError("the layers do not fit each other and the inputs")
        self.inputs, self.span_ends, self.first, self.second, self.last = inputs, span_ends, first, second, last
        self.averages, self.hidden, self.deeper, self.outputs = [np.zeros(size, np.float32) for size in sizes]
        self.position = np.array(position, float)
        self.pull, self.low, self.high, self.bin_s = pull, low, high, bin_s

    def move_to(self, position):
        cdef Py_ssize_t finger
        for finger, value in enumerate(position):
            self.position[finger] = value

    def prefetch(self):
        sb_prefetch(&self.first[0, 0], 4 * self.first.shape[0] * self.first.shape[1])
        sb_prefetch(&self.second[0, 0], 4 * self.second.shape[0] * self.second.shape[1])
        sb_prefetch(&self.inputs[0], 8 * self.inputs.shape[0])

    def step(self):
        cdef Py_ssize_t finger, fingers = self.position.shape[0]
        cdef double moved
        cdef list position = [], velocity = []
        self.average()
        layer(self.averages, self.first, self.hidden, True)
        layer(self.hidden, self.second, self.deeper, True)
        layer(self.deeper, self.last, self.outputs, False)
        for finger in range(fingers):
            moved = self.position[finger] + self.outputs[fingers + finger]
            moved += self.pull * (self.outputs[finger] - moved)
            self.position[finger] = min(max(moved, self.low), self.high)
            position.append(self.position[finger])
            velocity.append(self.outputs[fingers + finger] / self.bin_s)
        return position, velocity

    cdef void average(self) noexcept nogil:
        cdef Py_ssize_t span, bin, channel, start = 0, channels = self.channels
        cdef float share
        cdef float *out
        cdef const double *scores
        for span in range(self.span_ends.shape[0]):
            out, share = &self.averages[span * channels], <float>1 / (self.span_ends[span] - start)
            for channel in range(channels):
                out[channel] = 0
            for bin in range(start, self.span_ends[span]):
                scores = &self.inputs[bin * channels]
                for channel in range(channels):
                    out[channel] += <float>scores[channel] * share
            start = self.span_ends[span]


cdef void layer(float[::1] inputs, const float[:, ::1] weights, float[::1] outputs, bint rectify) noexcept nogil:
    cdef Py_ssize_t i, size = outputs.shape[0]
    cdef float *out = &outputs[0]
    sb_layer(out, &inputs[0], &weights[0, 0], inputs.shape[0], size)
    if rectify:
        for i in range(size):
            out[i] = out[i] if out[i] > 0 else 0
