/* What one core can do at best: independent fused multiply-adds, and a stream of reads. */
void multiply_adds(long B, long count, double *out) {
    const long g = 0;
    lanes sums[10], factor = AT(out, 0);
    UNROLL for (int i = 0; i < 10; i++) sums[i] = ZERO + (double)i;
    for (long n = 0; n < count; n++) UNROLL for (int i = 0; i < 10; i++) sums[i] = sums[i] * factor + factor;
    UNROLL for (int i = 0; i < 10; i++) AT(out, 0) += sums[i];
    out[B] = 2.0 * LANES * 10 * count;
}

/* y += x, which reads two arrays and writes one. */
void stream(long B, long rows, double *x, double *y) {
    for (long row = 0; row < rows; row++) EACH_GROUP AT(y, row) += AT(x, row);
}
