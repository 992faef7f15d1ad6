# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""A model of the user in the loop, for fitting and for trying out. See rehearsal.pyi for the interface."""

from libc.math cimport fabs, log2, sqrt

from spikeband_kernels.output_filter cimport VelocityFilter

import numpy as np


cdef class Steering:
    cdef const double[::1] distances, pushes
    cdef double braking, inertia, drive, bin_s
    cdef Py_ssize_t delay, target_delay, foreseen

    def __init__(self, distances, pushes, double braking, Py_ssize_t delay, Py_ssize_t target_delay, Py_ssize_t foreseen,
                 double inertia, double drive, double bin_s):
        if not 1 < len(distances) == len(pushes) or target_delay < 0 or not 0 <= foreseen <= delay:
            raise ValueError("needs a push for each of two or more distances, and no negative delay")
        self.distances, self.pushes, self.braking = distances, pushes, braking
        self.delay, self.target_delay, self.foreseen = delay, target_delay, foreseen
        self.inertia, self.drive, self.bin_s = inertia, drive, bin_s

    def follow(self, const double[:, ::1] position, const double[:, ::1] velocity, const double[:, ::1] target):
        cdef Py_ssize_t bin, seen, bins = position.shape[0], fingers = position.shape[1]
        if not np.shape(position) == np.shape(velocity) == np.shape(target):
            raise ValueError("the arrays differ in shape")
        found = np.zeros((3, bins, fingers))
        cdef double[:, ::1] push = found[0], error = found[1], believed = found[2]
        for bin in range(max(self.delay, self.target_delay) + 1, bins):
            seen = bin - 1 - self.delay
            self.act(&position[seen, 0], &velocity[seen, 0], &target[bin - self.target_delay, 0], &push[bin, 0], fingers,
                     &error[bin, 0], &believed[bin, 0])
        return found

    def rehearse(self, const double[:, ::1] response, double lag, const double[:, ::1] noise, VelocityFilter filter not None,
                 const double[:, ::1] targets, double radius, Py_ssize_t hold, Py_ssize_t timeout, bint learns):
        cdef Py_ssize_t bin, row, column, seen, entered = -1, touched = -1, trial = 0, scored = 0, successes = 0
        cdef Py_ssize_t began = max(self.delay, self.target_delay)
        cdef Py_ssize_t bins = noise.shape[0], fingers = noise.shape[1]
        cdef double value, bits = -1, total = 0, reaching = 0, orbiting = 0, path = 0, efficiency = 0
        if np.shape(response) != (fingers, 2 * fingers + 1) or not fingers == targets.shape[1] == filter.fingers:
            raise ValueError("the arrays differ in their fingers")
        cdef double[5] sums = [1, 0, 1, self.inertia, self.drive]
        history = np.zeros((4, bins + 1, fingers))
        history[0] = history[2] = targets[targets.shape[0] - 1]
        cdef double[:, ::1] position = history[0], velocity = history[1], target = history[2], push = history[3]
        cdef double[:, ::1] scratch = np.zeros((3, fingers))
        for bin in range(began + 1, bins):
            seen = bin - 1 - self.delay
            for row in range(fingers):
                target[bin, row] = targets[trial % targets.shape[0], row]
            if bin == began + 1 and not is_inside(&position[began, 0], &target[bin, 0], fingers, radius):
                bits = log2(1 + max(distance(&position[began, 0], &target[bin, 0], fingers) - radius, 0) / (2 * radius))
            self.act(&position[seen, 0], &velocity[seen, 0], &target[bin - self.target_delay, 0], &push[bin, 0], fingers,
                     &scratch[0, 0], &scratch[1, 0])
            for row in range(fingers):
                value = response[row, 2 * fingers]
                for column in range(fingers):
                    value += response[row, column] * push[bin, column]
                    value += response[row, fingers + column] * position[bin - 1, column]
                scratch[2, row] = lag * scratch[2, row] + (1 - lag) * value
                velocity[bin, row] = scratch[2, row] + noise[bin, row]
            filter.apply(&velocity[bin, 0], &position[bin - 1, 0])
            for row in range(fingers):
                position[bin, row] = min(max(position[bin - 1, row] + self.bin_s * velocity[bin, row], 0), 1)
            path += distance(&position[bin - 1, 0], &position[bin, 0], fingers)
            if learns:
                self.learn(sums, &velocity[bin - 1, 0], &push[bin, 0], &velocity[bin, 0], fingers)
            if not is_inside(&position[bin, 0], &target[bin, 0], fingers, radius):
                entered = -1
            elif entered < 0:
                entered = bin
                touched = bin if touched < 0 else touched
            if (entered >= 0 and bin - entered >= hold) or bin - began >= timeout:
                scored += bits >= 0
                if bits >= 0 and entered >= 0 and bin - entered >= hold:
                    successes += 1
                    total += bits / ((entered - began) * self.bin_s)
                    reaching += (touched - began) * self.bin_s
                    orbiting += (entered - touched) * self.bin_s
                    efficiency += distance(&position[began, 0], &position[bin, 0], fingers) / max(path, 1e-12)
                trial, began, entered, touched, bits, path = trial + 1, bin, -1, -1, -1, 0
        value, scored = max(successes, 1), max(scored, 1)
        return total / scored, <double>successes / scored, reaching / value, orbiting / value, efficiency / value

    cdef void learn(self, double *sums, const double *before, const double *push, const double *after,
                    Py_ssize_t fingers) noexcept nogil:
        """Least squares, from the sums of before², before·push, push², before·after and push·after."""
        cdef Py_ssize_t finger
        for finger in range(fingers):
            sums[0] += before[finger] * before[finger]
            sums[1] += before[finger] * push[finger]
            sums[2] += push[finger] * push[finger]
            sums[3] += before[finger] * after[finger]
            sums[4] += push[finger] * after[finger]
        cdef double determinant = sums[0] * sums[2] - sums[1] * sums[1]
        self.inertia = min(max((sums[2] * sums[3] - sums[1] * sums[4]) / determinant, 0), 0.98)
        self.drive = max((sums[0] * sums[4] - sums[1] * sums[3]) / determinant, 0)

    cdef void act(self, const double *position, const double *velocity, const double *target, double *pushes,
                  Py_ssize_t fingers, double *error, double *believed) noexcept nogil:
        """It sets the push at `pushes`. Those of the earlier bins lie before that."""
        cdef Py_ssize_t finger, back, knot = 1, last = self.distances.shape[0] - 1
        cdef double at, moving, far = 0, share
        for finger in range(fingers):
            at, moving = position[finger], velocity[finger]
            for back in range(self.foreseen, 0, -1):
                moving = self.inertia * moving + self.drive * pushes[finger - back * fingers]
                at = min(max(at + self.bin_s * moving, 0), 1)
            error[finger], believed[finger] = target[finger] - at, moving
            far += error[finger] * error[finger]
        far = sqrt(far) + 1e-12
        while knot < last and self.distances[knot] < far:
            knot += 1
        share = min((far - self.distances[knot - 1]) / (self.distances[knot] - self.distances[knot - 1]), 1)
        share = self.pushes[knot - 1] + share * (self.pushes[knot] - self.pushes[knot - 1])
        for finger in range(fingers):
            # No user pushes without bound, although a fitted brake could make the model do so.
            pushes[finger] = min(max(share * error[finger] / far - self.braking * believed[finger], -2), 2)


cdef inline bint is_inside(const double *position, const double *target, Py_ssize_t fingers, double radius) noexcept nogil:
    cdef Py_ssize_t finger
    for finger in range(fingers):
        if fabs(position[finger] - target[finger]) > radius:
            return False
    return True


cdef inline double distance(const double *a, const double *b, Py_ssize_t fingers) noexcept nogil:
    cdef Py_ssize_t finger
    cdef double squared = 0
    for finger in range(fingers):
        squared += (a[finger] - b[finger]) * (a[finger] - b[finger])
    return sqrt(squared)
