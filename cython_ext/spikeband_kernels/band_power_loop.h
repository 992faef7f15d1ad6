/* The per-sample loop, written once in the vector operations of band_power_paths.h. */

#define IS_USED(row) (measure == SB_CROSSINGS || ((row) != SB_THRESHOLD && (row) != SB_WAS_OVER))

TARGET SB_INLINE VEC NAME(sb_load)(const void *from) {
    VEC value;
    memcpy(&value, from, sizeof value);
    return value;
}

/* Runs `abreast` vectors of channels down `count` samples, with their state in registers. Each
 * sample waits for the one before, so it takes more than one vector to keep the processor busy. */
TARGET SB_INLINE void NAME(sb_strip)(const sb_filter *filter, size_t channel, const char *samples,
                                     size_t row_bytes, size_t count, const float *weight,
                                     const int is_float, const int sections, const int high_pass,
                                     const int measure, const int abreast) {
    enum { ROWS = SB_SECTION_ROWS + 2 * SB_MAX_SECTIONS };
    const int rows = SB_SECTION_ROWS + 2 * sections;
    const int rectify = sections && measure != SB_CROSSINGS ? !high_pass : filter->rectify;
    const sb_filter own = *filter; /* a copy, which no store can be taken to change */
    VEC state[ABREAST][ROWS];
    float *stored[ABREAST];

    for (int v = 0; v < abreast; v++) {
        stored[v] = sb_cell(filter, channel + v * LANES, 0);
        for (int row = 0; row < rows; row++)
            if (IS_USED(row)) state[v][row] = NAME(sb_load)(stored[v] + row * SB_GROUP);
    }
    for (size_t i = 0; i < count; i++, samples += row_bytes) {
        /* A wide block's rows lie too far apart for the processor to foresee. */
        SB_PREFETCH(samples + 256);
        for (int v = 0; v < abreast; v++) {
            VEC *s = state[v];
            VEC y;
            if (is_float) y = NAME(sb_load)(samples + v * LANES * 4);
            else y = LOAD_INT16(samples + v * LANES * 2);
            VEC input = SUB(y, s[SB_BEFORE_LAST]);
            if (high_pass) input = SUB(SUB(s[SB_LAST], s[SB_BEFORE_LAST]), SUB(y, s[SB_LAST]));
            s[SB_BEFORE_LAST] = s[SB_LAST];
            s[SB_LAST] = y;
            s[SB_PEAK] = MAX(ABS(y), s[SB_PEAK]);
            for (int k = 0; k < sections; k++) {
                VEC *level = s + SB_SECTION_ROWS + 2 * k, *step = level + 1;
                VEC next = FMA(SPLAT(own.spring[k]), *level, FMA(SPLAT(own.damping[k]), *step, input));
                input = ADD(next, *step); /* y[n] - y[n-2]: the next section's zeros */
                *step = next;
                y = *level = ADD(*level, next);
            }
            if (measure == SB_OUTPUT) memcpy(sb_output(&own, channel + v * LANES) + i * SB_GROUP, &y, sizeof y);
            if (rectify && !high_pass) y = ABS(y);
            if (measure == SB_ENERGY) y = MUL(y, y);
            if (measure == SB_CROSSINGS) {
                VEC change = SUB(ABOVE(MUL(y, SPLAT(own.sign)), s[SB_THRESHOLD]), s[SB_WAS_OVER]);
                s[SB_WAS_OVER] = FMA(change, SPLAT(weight[i]), s[SB_WAS_OVER]);
                y = FMA(y, SPLAT(0.0f), MAX(change, SPLAT(0.0f))); /* a sample that is not finite spoils the count */
            }
            s[SB_SUM] = FMA(y, SPLAT(weight[i]), s[SB_SUM]);
        }
    }
    for (int v = 0; v < abreast; v++)
        for (int row = 0; row < rows; row++) {
            if (!IS_USED(row)) continue;
            VEC value = state[v][row];
            memcpy(stored[v] + row * SB_GROUP, &value, sizeof value);
        }
}

TARGET SB_INLINE void NAME(sb_tile)(const sb_filter *filter, const char *samples, size_t count,
                                    const float *weight, const int is_float, const int sections,
                                    const int high_pass, const int measure) {
    const size_t item = is_float ? 4 : 2, channels = filter->channels, row_bytes = channels * item;
    size_t c = 0;

    for (; c + ABREAST * LANES <= channels; c += ABREAST * LANES)
        NAME(sb_strip)(filter, c, samples + c * item, row_bytes, count, weight, is_float, sections, high_pass,
                       measure, ABREAST);
    for (; c + LANES <= channels; c += LANES)
        NAME(sb_strip)(filter, c, samples + c * item, row_bytes, count, weight, is_float, sections, high_pass,
                       measure, 1);
    if (c < channels) {
        /* A whole vector would read past the block's end, so the last channels are padded. */
        char padded[SB_MAX_TILE][LANES * 4];
        memset(padded, 0, count * sizeof padded[0]);
        for (size_t i = 0; i < count; i++)
            memcpy(padded[i], samples + i * row_bytes + c * item, (channels - c) * item);
        NAME(sb_strip)(filter, c, padded[0], sizeof padded[0], count, weight, is_float, sections, high_pass,
                       measure, 1);
    }
}

/* The usual cases get constant arguments, so that the compiler unrolls each one. */
TARGET static void NAME(sb_add)(const sb_filter *filter, const char *samples, int is_float, size_t count,
                                const float *weight) {
    const int sections = filter->sections, high_pass = filter->high_pass, measure = filter->measure;
#define RUN(...) NAME(sb_tile)(filter, samples, count, weight, __VA_ARGS__)
    if (measure == SB_LEVEL && sections == 2 && is_float) RUN(1, 2, 0, SB_LEVEL);
    else if (measure == SB_LEVEL && sections == 2) RUN(0, 2, 0, SB_LEVEL);
    else if (measure == SB_LEVEL && sections == 0) RUN(is_float, 0, 0, SB_LEVEL);
    else if (measure == SB_CROSSINGS && high_pass) RUN(is_float, 1, 1, SB_CROSSINGS);
    else if (measure == SB_CROSSINGS && sections == 2) RUN(is_float, 2, 0, SB_CROSSINGS);
    else if (measure == SB_CROSSINGS && sections == 0) RUN(is_float, 0, 0, SB_CROSSINGS);
    else if (measure == SB_ENERGY && sections == 2) RUN(is_float, 2, 0, SB_ENERGY);
    else if (measure == SB_ENERGY && sections == 0) RUN(is_float, 0, 0, SB_ENERGY);
    else if (measure == SB_OUTPUT && sections == 2) RUN(is_float, 2, 0, SB_OUTPUT);
    else if (measure == SB_OUTPUT && high_pass) RUN(is_float, 1, 1, SB_OUTPUT);
    else RUN(is_float, sections, high_pass, measure);
#undef RUN
}

#undef IS_USED
#undef NAME
#undef TARGET
#undef VEC
#undef LANES
#undef ABREAST
#undef SPLAT
#undef ADD
#undef SUB
#undef MUL
#undef FMA
#undef ABS
#undef MAX
#undef ABOVE
#undef LOAD_INT16
