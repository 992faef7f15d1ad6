from libc.stdint cimport uint8_t, uint64_t


cdef extern from "header.h" nogil:
    enum:
        SB_HEADER_BYTES, SB_FIRST_SAMPLE, SB_SENT_NS, SB_UNIX_NS

    ctypedef struct sb_header:
        uint64_t number[3]
        int has[3]
        size_t size

    bint sb_read_header(sb_header *header, const uint8_t *data, size_t size)
    bint sb_is_alike(const sb_header *a, const sb_header *b)
