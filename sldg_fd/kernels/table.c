/* The kernel of Table. BLAS would repack the table at every call, which costs more than this
   narrow product. */

/* Rows, and groups of samples, whose sums fit in the registers, twice for a pair. */
#define ROWS (LANES == 8 ? 6 : 3)
#define GROUPS 2
#define WIDTH (GROUPS * LANES)
/* Rows that follow each other while one tile's part of x is in the nearest cache. */
#define BAND 96

typedef struct {
    /* A tile's part of x has `stride` rows. */
    long columns, even, stride;
    const double *table;
    const int64_t *row, *partner;
    double *x, *start, *out;
} product;

#define EACH_SUM UNROLL for (int i = 0; i < rows; i++) UNROLL for (int t = 0; t < groups; t++)

INLINE void store(long B, long g, product p, long row, lanes sum) {
    if (p.start) sum += AT(p.start, row);
    AT(p.out, row) = sum;
}

INLINE void tile(long B, long g, product p, long first, int rows, int groups, int paired) {
    const double *table = p.table + first * p.columns;
    const lanes *x = (lanes *)p.x;
    lanes even[2 * ROWS][GROUPS], odd[ROWS][GROUPS];
    long j = 0;
    EACH_SUM even[i][t] = ZERO;
    for (; j < (paired ? p.even : p.columns); j++)
        EACH_SUM even[i][t] += table[i * p.columns + j] * x[j * groups + t];
    if (!paired) {
        EACH_SUM store(B, g + t * LANES, p, p.row[first + i], even[i][t]);
        return;
    }
    EACH_SUM odd[i][t] = ZERO;
    for (; j < p.columns; j++) EACH_SUM odd[i][t] += table[i * p.columns + j] * x[j * groups + t];
    EACH_SUM {
        store(B, g + t * LANES, p, p.row[first + i], even[i][t] + odd[i][t]);
        store(B, g + t * LANES, p, p.partner[first + i], even[i][t] - odd[i][t]);
    }
}

INLINE void tiles(long B, long g, product p, long first, long last, int groups, int paired) {
    const int rows = paired ? ROWS : ROWS + 2;
    for (; first + rows <= last; first += rows) tile(B, g, p, first, rows, groups, paired);
    for (; !paired && first + 4 <= last; first += 4) tile(B, g, p, first, 4, groups, 0);
    for (; !paired && first + 2 <= last; first += 2) tile(B, g, p, first, 2, groups, 0);
    for (; first < last; first++) tile(B, g, p, first, 1, groups, paired);
}

INLINE void bands(long B, product p, long first, long end, int paired) {
    for (double *const packed = p.x; first < end; first += BAND) {
        const long last = first + BAND < end ? first + BAND : end;
        long g = 0;
        for (p.x = packed; g + WIDTH <= B; g += WIDTH, p.x += WIDTH * p.stride)
            tiles(B, g, p, first, last, GROUPS, paired);
        if (g < B) tiles(B, g, p, first, last, 1, paired);
    }
}

INLINE void pack_columns(long B, long columns, const int64_t *column, double *x, double *packed) {
    lanes *to = (lanes *)packed;
    for (long g = 0; g < B; g += WIDTH)
        for (long j = 0; j < columns; j++)
            for (int t = 0; t < GROUPS && g + t * LANES < B; t++) *to++ = (&AT(x, column[j]))[t];
}

/* out = start + table x; `start` may be missing. Entry (i, j) of the table belongs to `row[i]` and
   `column[j]`. The first `pairs` rows also give `partner[i]`, with the other sign on the columns
   from `even` on. `packed` has room for x. */
void table_product(long B, long rows, long pairs, long columns, long even, const double *table,
                   const int64_t *row, const int64_t *partner, const int64_t *column, double *packed,
                   double *x, double *start, double *out) {
    pack_columns(B, columns, column, x, packed);
    const product p = {columns, even, columns, table, row, partner, packed, start, out};
    bands(B, p, 0, pairs, 1);
    bands(B, p, pairs, rows, 0);
}
