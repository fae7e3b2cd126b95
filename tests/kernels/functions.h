void apply(long B, double *x, double *out);
