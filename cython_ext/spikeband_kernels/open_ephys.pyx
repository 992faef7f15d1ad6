# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""A usual block of the Open Ephys plugin, without parsing its headers. See open_ephys.pyi for the interface."""

from libc.string cimport memcmp, memcpy

cdef enum:
    CHANNELS_ABREAST = 16  # a cache line of each row

cdef char ANY = 1, OWN = 2
ANY_NUMBER, FIRST_SAMPLE = bytes([ANY]), bytes([OWN])


def are_alike(list headers not None, list patterns not None, bytes first_sample not None):
    cdef Py_ssize_t index
    if len(headers) != len(patterns):
        return False
    for index in range(len(headers)):
        if not matches(<bytes?>headers[index], <bytes?>patterns[index], first_sample):
            return False
    return True


cdef bint matches(bytes header, bytes pattern, bytes number):
    cdef const char *text = header
    cdef const char *end = text + len(header)
    cdef char wanted
    for wanted in pattern:
        if wanted == ANY:
            while text < end and c"0" <= text[0] <= c"9":
                text += 1
        elif wanted == OWN:
            if end - text < len(number) or memcmp(text, <char *>number, len(number)):
                return False
            text += len(number)
        elif text < end and text[0] == wanted:
            text += 1
        else:
            return False
    return text == end


def fill(float[:, ::1] samples not None, list payloads not None, list columns not None):
    cdef const char *sources[CHANNELS_ABREAST]
    cdef Py_ssize_t places[CHANNELS_ABREAST]
    cdef Py_ssize_t first, count, row, i
    cdef bytes payload
    if len(columns) != len(payloads):
        raise ValueError("needs a column for each payload")
    for first in range(0, len(payloads), CHANNELS_ABREAST):
        count = min(<Py_ssize_t>CHANNELS_ABREAST, len(payloads) - first)
        for i in range(count):
            payload, places[i] = payloads[first + i], columns[first + i]
            if len(payload) != 4 * samples.shape[0] or not 0 <= places[i] < samples.shape[1]:
                raise ValueError("a payload does not fit the block")
            sources[i] = payload
        for row in range(samples.shape[0]):
            for i in range(count):
                memcpy(&samples[row, places[i]], sources[i] + 4 * row, 4)
