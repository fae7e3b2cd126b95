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
