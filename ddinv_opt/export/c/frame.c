/* @licence */

#include <string.h>

/* @include */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build this file without -ffast-math or -Ofast, which remove its checks for NaN."
#endif

typedef name_real real;
/* @index */

/* A matrix by rows: row i has values[starts[i]] up to values[starts[i + 1] - 1]. */
typedef struct {
    int count;
    const Index *starts, *columns;
    const real *values;
} Sparse;

/* Signals, offset + gains w, and rows over them. "The solver" says what is asked of w. */
typedef struct {
    int variables;
    /* A signal depends on the first entries of w alone: its gains end there, at a multiple of 4. */
    const int *starts;
    const real *gains;
    Sparse rows;
    const real *norms;  /* The length of each row's normal in w. */
    const Index *costs; /* The operations in a product with it. */
} Problem;

/* ---- Generated numbers. The algorithm follows them, from "Algebra" on. ---- */

/* @tables */

/* @algorithm */

/* @checksum */
