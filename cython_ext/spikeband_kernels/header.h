/* Reads a block's msgpack header just far enough to tell that it is like the one before.
 * The bytes come from the network. `make fuzz` tests this file by itself. */
#ifndef SPIKEBAND_HEADER_H
#define SPIKEBAND_HEADER_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SB_HEADER_BYTES 512

enum { SB_FIRST_SAMPLE, SB_SENT_NS, SB_UNIX_NS, SB_NUMBERS };

typedef struct {
    uint64_t number[SB_NUMBERS];   /* the values that change from block to block */
    int has[SB_NUMBERS];
    size_t size;
    uint8_t rest[SB_HEADER_BYTES]; /* the header without those values */
} sb_header;

static inline uint64_t sb_big_endian(const uint8_t *bytes, size_t count) {
    uint64_t value = 0;
    while (count--) value = value << 8 | *bytes++;
    return value;
}

/* The bytes that the scalar at `at` takes. 0 if it is none, or does not fit in the `left` that there are. */
static inline size_t sb_scalar_size(const uint8_t *at, size_t left) {
    size_t size = 0;
    if (!left) return 0;
    if (*at <= 0x7f || *at >= 0xe0 || *at == 0xc0 || *at == 0xc2 || *at == 0xc3) size = 1;
    else if (*at == 0x90) size = 1; /* an empty list, as a `blank` mostly is */
    else if (*at >= 0xa0 && *at <= 0xbf) size = 1 + (*at & 0x1f);
    else if (*at == 0xca || *at == 0xcb) size = *at == 0xca ? 5 : 9;
    else if (*at >= 0xcc && *at <= 0xd3) size = 1 + ((size_t)1 << (*at & 3));
    else if ((*at == 0xc4 || *at == 0xd9) && left > 1) size = 2 + (size_t)at[1];
    return size <= left ? size : 0;
}

/* Which of the changing values this key names, or SB_NUMBERS. */
static inline int sb_number_of(const uint8_t *key, size_t size) {
    static const char *const names[SB_NUMBERS] = {"first_sample", "sent_ns", "unix_ns"};
    const size_t head = *key == 0xd9 ? 2 : 1;
    int which = 0;
    while (which < SB_NUMBERS && (size - head != strlen(names[which]) || memcmp(key + head, names[which], size - head)))
        which++;
    return which;
}

/* 1 for a flat map with text keys, whose changing values are integers from 0 up. 0 leaves the header to Python. */
static inline int sb_read_header(sb_header *header, const uint8_t *bytes, size_t size) {
    if (size < 3 || size > SB_HEADER_BYTES || !((*bytes & 0xf0) == 0x80 || *bytes == 0xde)) return 0;
    size_t at = *bytes == 0xde ? 3 : 1, entries = *bytes == 0xde ? sb_big_endian(bytes + 1, 2) : *bytes & 0x0f;
    memset(header->has, 0, sizeof header->has);
    memcpy(header->rest, bytes, header->size = at);
    while (entries--) {
        const uint8_t *key = bytes + at;
        const size_t key_size = sb_scalar_size(key, size - at);
        if (!key_size || !((*key & 0xe0) == 0xa0 || *key == 0xd9)) return 0;
        const uint8_t *value = key + key_size;
        const size_t value_size = sb_scalar_size(value, size - at - key_size);
        const int which = sb_number_of(key, key_size);
        if (!value_size) return 0;
        if (which < SB_NUMBERS) {
            const int is_signed = *value >= 0xd0 && *value <= 0xd3;
            if (*value > 0x7f && !(*value >= 0xcc && *value <= 0xcf) && !(is_signed && value[1] <= 0x7f)) return 0;
            header->number[which] = value_size == 1 ? *value : sb_big_endian(value + 1, value_size - 1);
            header->has[which] = 1;
        }
        const size_t kept = key_size + (which < SB_NUMBERS ? 0 : value_size);
        memcpy(header->rest + header->size, key, kept);
        header->size += kept;
        at += key_size + value_size;
    }
    return at == size && header->has[SB_FIRST_SAMPLE];
}

static inline int sb_is_alike(const sb_header *a, const sb_header *b) {
    return a->size == b->size && !memcmp(a->rest, b->rest, a->size);
}

#endif
