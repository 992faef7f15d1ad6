# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""What happens to a velocity between a model and the screen. See output_filter.pyi for the interface."""

import numpy as np


cdef class VelocityFilter:
    def __init__(self, linear, double kept, double gain, double knee, velocity):
        self.fingers = len(velocity)
        if linear.shape != (self.fingers, 2 * self.fingers + 1) or not (0 <= kept < 1 and gain >= 0 and knee >= 0):
            raise ValueError("its output filter is impossible")
        self.linear, self.kept, self.gain, self.knee = linear, kept, gain, knee
        self.smoothed = np.array(velocity, float) / (gain or 1)

    def __call__(self, list velocity, list position):
        cdef double[64] values
        cdef Py_ssize_t finger
        if not len(velocity) == len(position) == self.fingers <= 32:
            raise ValueError(f"needs {self.fingers} fingers")
        for finger in range(self.fingers):
            values[finger], values[32 + finger] = velocity[finger], position[finger]
        self.apply(values, &values[32])
        return [values[finger] for finger in range(self.fingers)]

    cdef void apply(self, double *velocity, const double *position) noexcept nogil:
        cdef Py_ssize_t row, column, fingers = self.fingers
        cdef double value, squared = 0, factor = self.gain
        for row in range(fingers):
            value = self.linear[row, 2 * fingers]
            for column in range(fingers):
                value += self.linear[row, column] * velocity[column] + self.linear[row, fingers + column] * position[column]
            self.smoothed[row] = self.kept * self.smoothed[row] + (1 - self.kept) * value
            squared += self.smoothed[row] * self.smoothed[row]
        if self.knee:
            factor *= squared / (squared + self.knee * self.knee)
        for row in range(fingers):
            velocity[row] = factor * self.smoothed[row]


cdef class OutputStep:
    cpdef follow(self, list position, list velocity, bint integrates):
        cdef list before = self.position
        cdef double old, new
        if len(velocity if position is None else position) != len(before):
            raise ValueError(f"needs {len(before)} fingers")
        if velocity is not None and self.filter is not None:
            velocity = self.filter(velocity, before)
        if not integrates:
            position = position.copy()
            for finger in range(len(before)):
                old, new = before[finger], position[finger]
                new = min(max(new, self.low), self.high)
                position[finger] = new + self.kept * (old - new)
        elif position is None or self.filter is not None:
            position = integrated(before, velocity, self.bin_s, self.low, self.high)
        if velocity is None:
            velocity = [(position[finger] - before[finger]) / self.bin_s for finger in range(len(before))]
        self.position, self.velocity = position, velocity
