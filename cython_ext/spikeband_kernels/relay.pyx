# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The transport's floor, for the load test. See relay.pyi for the interface."""

from libc.stdint cimport uint8_t, uint64_t

from spikeband_kernels.header cimport SB_FIRST_SAMPLE, SB_SENT_NS, sb_header, sb_read_header
from spikeband_kernels.packing cimport put_bytes, put_unsigned
from spikeband_kernels.sockets cimport Frame, Socket


def relay_until(Socket ingest, Socket updates, uint64_t end, Py_ssize_t row_bytes, bytes position, int streams=1):
    cdef Frame packed = Frame(), payload = Frame()
    cdef sb_header header
    cdef char[512] message
    cdef uint64_t after = 0
    if len(position) > 500 or row_bytes < 1:
        raise ValueError("the position is too long, or the rows are empty")
    while after < end:
        for _ in range(max(streams, 1)):
            ingest.receive(packed, True)
            ingest.receive(payload, True)
        if not sb_read_header(&header, <uint8_t *>packed.data, packed.size):
            raise ValueError("that is no block of the load test")
        after = header.number[SB_FIRST_SAMPLE] + payload.size // row_bytes
    updates.send(b"position", 8, True)
    updates.send(message, put_unsigned(put_bytes(message, position), header.number[SB_SENT_NS]) - message, False)
    return after, header.number[SB_SENT_NS]
