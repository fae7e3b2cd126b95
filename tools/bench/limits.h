void multiply_adds(long B, long count, double *out);
void stream(long B, long rows, double *x, double *y);
