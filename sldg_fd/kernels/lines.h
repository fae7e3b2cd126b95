/* Work on the lines of a box. `table` has the n rows of each line. A column is one line in one of the
   `width` lanes of a batch, and LANES columns at a time are copied into a buffer of (n, 2) registers. So
   a single path fills the registers too. */
#include "functions.h"

#define EACH_BUNDLE for (long column = 0; column < lines * width; column += LANES)
#define COPY(inwards, buffer, x) copy(inwards, width, lines, n, table, column, (lanes *)(buffer), x)

INLINE void copy(int inwards, long B, long lines, long n, const int32_t *table, long column, lanes *buffer,
                 double *x) {
    if (B % LANES == 0) {
        const int32_t *row = table + column / B * n;
        const long g = column % B;
        for (long i = 0; i < n; i++)
            if (inwards) buffer[2 * i] = RE(x, row[i]), buffer[2 * i + 1] = IM(x, row[i]);
            else RE(x, row[i]) = buffer[2 * i], IM(x, row[i]) = buffer[2 * i + 1];
        return;
    }
    for (int l = 0; l < LANES && column + l < lines * B; l++) {
        const int32_t *row = table + (column + l) / B * n;
        double *const lane = x + (column + l) % B, *const own = (double *)buffer + l;
        for (long i = 0; i < n; i++) UNROLL for (int part = 0; part < 2; part++)
            if (inwards) own[(2 * i + part) * LANES] = lane[(2L * row[i] + part) * B];
            else lane[(2L * row[i] + part) * B] = own[(2 * i + part) * LANES];
    }
}

/* The bundle after this one, whose rows are asked for a few at a time while this one is worked on. The
   processor cannot guess them, and would wait for half of the time on a box that its cache does not hold. */
typedef struct {
    const int32_t *row;
    long width;
    const double *from;
    double *to;
} coming;

#define NEXT_BUNDLE(from, to) next_bundle(width, lines, n, table, column + LANES, from, to)

INLINE coming next_bundle(long B, long lines, long n, const int32_t *table, long column, double *from, double *to) {
    if (B % LANES || column >= lines * B) return (coming){table, B, from, to};
    return (coming){table + column / B * n, B, from + column % B, to + column % B};
}

INLINE void ask_for(coming next, long i) {
    UNROLL for (int part = 0; part < 2; part++) {
        const long at = (2L * next.row[i] + part) * next.width;
        __builtin_prefetch(next.from + at);
        if (next.to != next.from) __builtin_prefetch(next.to + at, 1);
    }
}
