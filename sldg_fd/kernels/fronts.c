/* The assembly of the dense fronts of a factorisation. Only their upper triangles are kept. */
#include <complex.h>
#include <string.h>

/* For `count` parts from `first` on, padded to p pivots and a border of b: the pivots' rows go to
   `heads`, and the rest to `tails`. Each part takes the updates of its two `halves`, if any, which
   are padded to `width`. `slot` is work space for every row. */
void assemble_fronts(long B, const complex_rows *A, int64_t *slot, const tier *parts, const tier *halves,
                     const complex_number *updates, long width, long first, long count, long p, long b,
                     complex_number *heads, complex_number *tails) {
    memset(heads, 0, sizeof(*heads) * count * p * (p + b));
    memset(tails, 0, sizeof(*tails) * count * b * b);
    for (long part = first; part < first + count; part++, heads += p * (p + b), tails += b * b) {
        const int64_t *rows = parts->rows + parts->starts[part], pivots = parts->pivots[part];
        for (long i = 0; i < pivots + parts->borders[part]; i++) slot[rows[i]] = i < pivots ? i : i - pivots + p;
        for (long i = 0; i < pivots; i++)
            for (long k = A->start[rows[i]]; k < A->start[rows[i] + 1]; k++)
                if (A->column[k] >= rows[i]) heads[i * (p + b) + slot[A->column[k]]] = A->value[k];
        for (long half = 2 * part; halves && half < 2 * part + 2; half++) {
            const int64_t *border = halves->rows + halves->starts[half] + halves->pivots[half];
            for (long i = 0; i < halves->borders[half]; i++) {
                const complex_number *from = updates + (half * width + i) * width;
                const long row = slot[border[i]], skipped = row < p ? 0 : p;
                complex_number *to = row < p ? heads + row * (p + b) : tails + (row - p) * b;
                for (long j = i; j < halves->borders[half]; j++) to[slot[border[j]] - skipped] += from[j];
            }
        }
        for (long i = 0; i < p; i++) {
            if (i >= pivots) heads[i * (p + b) + i] = 1;
            for (long j = 0; j < i; j++) heads[i * (p + b) + j] = heads[j * (p + b) + i];
        }
    }
}
