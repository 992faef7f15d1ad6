/* Follows the positions with libzmq alone.   cc client.c -lzmq -o client && ./client tcp://127.0.0.1:5571
 * It reads only the msgpack that this topic has. For other messages, use a msgpack library. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <zmq.h>

typedef const unsigned char *Bytes;

static uint64_t big_endian(Bytes at, int size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | *at++;
    return value;
}

/* The value after a key, which is given with its msgpack length byte. Keys come before any free text. */
static Bytes value_of(const char *key, Bytes map, int size) {
    int length = strlen(key);
    for (int at = 0; at + length < size; at++)
        if (!memcmp(map + at, key, length)) return map + at + length;
    return NULL;
}

int main(int argc, char **argv) {
    void *updates = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(updates, ZMQ_SUBSCRIBE, "position", 8);
    if (zmq_connect(updates, argc > 1 ? argv[1] : "tcp://127.0.0.1:5571")) return perror("connect"), 1;
    for (;;) {
        unsigned char map[4096];
        int size = zmq_recv(updates, map, sizeof map, 0) < 0 ? -1 : zmq_recv(updates, map, sizeof map, 0);
        if (size < 0 || size > (int)sizeof map) return perror("receive"), 1;
        Bytes seq = value_of("\xa3seq", map, size), at = value_of("\xa8position", map, size);
        if (!seq || !at) continue;
        printf("%llu", (unsigned long long)(*seq < 0x80 ? *seq : big_endian(seq + 1, 1 << (*seq - 0xcc))));
        if (value_of("\xa7quality\xa2ok", map, size)) {
            int fingers = *at == 0xdc ? big_endian(at + 1, 2) : *at & 15;
            for (at += *at == 0xdc ? 3 : 1; fingers--; at += 9) {
                union { uint64_t bits; double value; } position = {big_endian(at + 1, 8)};
                printf(" %.4f", position.value);
            }
            puts("");
        } else {
            puts(" stop");
        }
        fflush(stdout);
    }
}
