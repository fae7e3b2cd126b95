/* The kernel of Table. BLAS would repack the table at every call, which costs more than this
   narrow product. */

/* Rows, and groups of samples, whose sums fit in the registers. */
#define ROWS (LANES == 8 ? 8 : 5)
#define GROUPS 2
#define WIDTH (GROUPS * LANES)
/* Rows that follow each other while one tile's part of x is in the nearest cache. */
#define BAND 96

typedef struct {
    long columns;
    const double *table;
    double *x, *start, *out;
} product;

#define EACH_SUM UNROLL for (int i = 0; i < rows; i++) UNROLL for (int t = 0; t < groups; t++)

INLINE void tile(long B, long g, product p, long first, int rows, int groups) {
    const double *table = p.table + first * p.columns;
    const lanes *x = (lanes *)p.x;
    lanes sum[ROWS][GROUPS];
    EACH_SUM sum[i][t] = p.start ? (&AT(p.start, first + i))[t] : ZERO;
    for (long j = 0; j < p.columns; j++)
        EACH_SUM sum[i][t] += table[i * p.columns + j] * x[j * groups + t];
    EACH_SUM (&AT(p.out, first + i))[t] = sum[i][t];
}

INLINE void tiles(long B, long g, product p, long first, long last, int groups) {
    for (; first + ROWS <= last; first += ROWS) tile(B, g, p, first, ROWS, groups);
    for (; first < last; first++) tile(B, g, p, first, 1, groups);
}

/* out = start + table x; `start` may be missing. `packed` has room for x. */
void table_product(long B, long rows, long columns, const double *table, double *packed, double *x,
                   double *start, double *out) {
    lanes *to = (lanes *)packed;
    for (long g = 0; g < B; g += WIDTH)
        for (long j = 0; j < columns; j++)
            for (int t = 0; t < GROUPS && g + t * LANES < B; t++) *to++ = (&AT(x, j))[t];
    product p = {columns, table, packed, start, out};
    for (long first = 0; first < rows; first += BAND) {
        const long last = first + BAND < rows ? first + BAND : rows;
        long g = 0;
        for (p.x = packed; g + WIDTH <= B; g += WIDTH, p.x += WIDTH * columns)
            tiles(B, g, p, first, last, GROUPS);
        if (g < B) tiles(B, g, p, first, last, 1);
    }
}
