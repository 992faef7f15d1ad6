/* The steady-state Kalman filter of decoder @@decoder, in C99 with integers alone.
 *
 * Start with a filter that is all zeros, and call filter_step once a bin. design.json says what the words mean.
 * To check it against the integer model, in this folder:
 *
 *     cc -DFILTER_BENCH -o bench filter.c && ./bench
 */
#include <stdint.h>
#include <string.h>

@@c_constants

#define ROWS (2 * FINGERS)
#define COLUMNS ((HISTORY_BINS + 1) * FEATURES + 3 * FINGERS)
#define STATE ((LAG_BINS + HISTORY_BINS + 1) * FEATURES)
#define POSITION (STATE + ROWS)
#define LARGEST 32767
#define FACTOR_BITS 14

@@c_tables

typedef struct {
    /* The inputs of the last bins with the newest first, then the state, then the position. */
    int16_t operand[POSITION + FINGERS];
    /* Movement of less than a count of the position is carried over to the next bin. */
    int32_t carried[FINGERS];
} filter;

/* It rounds down. C leaves it to the compiler what >> does to a negative number. */
static int64_t shifted(int64_t value, int bits) {
    return value >= 0 ? value >> bits : ~(~value >> bits);
}

static int16_t clipped(int64_t value, int16_t least, int16_t most) {
    return (int16_t)(value < least ? least : value > most ? most : value);
}

/* Takes a bin's features in, and says how many of those that it reads were beyond their limits. */
static int32_t load(int16_t *inputs, const int16_t *features) {
    int32_t unusable = 0;
    memmove(inputs + FEATURES, inputs, (STATE - FEATURES) * sizeof *inputs);
    for (int32_t i = 0; i < FEATURES; i++) {
        int32_t centred = (int32_t)features[i] - MEAN[i];
        int is_usable = centred <= LIMIT[i] && -centred <= LIMIT[i];
        inputs[i] = is_usable ? (int16_t)centred : 0;
        unusable += !is_usable && LIMIT[i] != 0;
    }
    return unusable;
}

static void update_state(int16_t *operand) {
    const int16_t *coefficient = COEFFICIENTS;
    int16_t new_state[ROWS];
    for (int row = 0; row < ROWS; row++) {
        int64_t sum = OFFSET[row];
        for (int32_t column = 0; column < COLUMNS; column++)
            sum += (int32_t)*coefficient++ * operand[LAG_BINS * FEATURES + column];
        new_state[row] = clipped(shifted(sum, SHIFT), -LARGEST, LARGEST);
    }
    memcpy(operand + STATE, new_state, sizeof new_state);
}

/* speed^2 / (speed^2 + knee^2), which damps slow movement. */
static int32_t knee_factor(const int16_t *movement) {
    int64_t squared = 0;
    if (KNEE_SQUARED == 0) return 1 << FACTOR_BITS;
    for (int finger = 0; finger < FINGERS; finger++) squared += (int32_t)movement[finger] * movement[finger];
    return (int32_t)((squared << FACTOR_BITS) / (squared + KNEE_SQUARED));
}

static void move(int16_t *position, int32_t *carried, const int16_t *state) {
    const int bits = FACTOR_BITS + MOVEMENT_SHIFT;
    const int32_t factor = knee_factor(state);
    for (int finger = 0; finger < FINGERS; finger++) {
        int64_t wanted = state[finger];
        if (INTEGRATES) {
            int32_t sum = carried[finger] + factor * state[finger];
            wanted = position[finger] + shifted(sum, bits);
            carried[finger] = sum & (((int32_t)1 << bits) - 1);
        }
        position[finger] = clipped(wanted, LOW[finger], HIGH[finger]);
    }
}

/* A feature of -32768 has no value. With too many unusable features, the position stays as it was. */
void filter_step(filter *self, const int16_t features[FEATURES], int16_t position[FINGERS]) {
    if (load(self->operand, features) <= TOLERATED) {
        update_state(self->operand);
        move(self->operand + POSITION, self->carried, self->operand + STATE);
    }
    memcpy(position, self->operand + POSITION, FINGERS * sizeof *position);
}

#ifdef FILTER_BENCH
#include <stdio.h>

static int read_words(FILE *file, int16_t *words, int32_t count) {
    unsigned long word;
    for (int32_t i = 0; i < count; i++) {
        if (!file || fscanf(file, "%lx", &word) != 1) return 0;
        words[i] = (int16_t)(word > LARGEST ? (long)word - 65536 : (long)word);
    }
    return 1;
}

int main(void) {
    static filter self;
    FILE *features_file = fopen("features.hex", "r"), *expected_file = fopen("expected.hex", "r");
    int16_t features[FEATURES], position[FINGERS], expected[FINGERS];
    for (long bin = 0; bin < @@bins; bin++) {
        if (!read_words(features_file, features, FEATURES) || !read_words(expected_file, expected, FINGERS)) {
            printf("FAIL: the vectors have no bin %ld\n", bin);
            return 1;
        }
        filter_step(&self, features, position);
        if (memcmp(position, expected, sizeof position) != 0) {
            printf("FAIL: the position differs in bin %ld\n", bin);
            return 1;
        }
    }
    puts("PASS: @@bins bins equal the integer model");
    return 0;
}
#endif
