/* What the files of the extension share. Only native.c knows Python. */
#ifndef FOSLS_KERNEL_H
#define FOSLS_KERNEL_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* For functions that are specialised by constant arguments. */
#define INLINE static inline __attribute__((always_inline))

/* Wider vectors where the loader can choose, so that one wheel serves every x86-64. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

#define OUTSIDE (-1)

/* Arrays of the model's precision hold floats if `single`, and doubles otherwise. */
INLINE double get(const void *array, int64_t i, bool single) {
    return single ? ((const float *)array)[i] : ((const double *)array)[i];
}

INLINE void put(void *array, int64_t i, double value, bool single) {
    if (single) ((float *)array)[i] = (float)value;
    else ((double *)array)[i] = value;
}

/* The first and last cache line of a row, which is all of it in up to three dimensions. */
INLINE void prefetch(const void *array, int64_t row, int64_t row_bytes) {
    const char *start = (const char *)((uintptr_t)array + row * row_bytes);
    __builtin_prefetch(start);
    if (row_bytes > 16) __builtin_prefetch(start + row_bytes - 1);
}

/* search/index.py and search/grids.py describe these arrays. */
typedef struct {
    int32_t entry;
    float margin;
} Box;

typedef struct {
    int dim, single;
    const void *planes, *axes, *bounds;
    const int64_t *strides, *starts;
    const int32_t *candidates, *neighbours;
    const Box *boxes;
} Index;

void locate(const Index *index, int64_t count, const void *points, bool rounded, int64_t *cells);

/* fe/compiled.py describes these. The mappings are in the order of MAPPINGS. */
enum { IDENTITY, COVARIANT, CONTRAVARIANT };

typedef struct {
    int mapping, functions, components, first_monomial, monomials;
    int64_t first_coefficient, count;
    const double *table;
    const int32_t *dofs;
    /* Unless `blend` is 0, the coefficients are rows of length `count`. Each point of the batch
     * then names `blend` of them, and takes their sum with these shares. */
    int blend;
    const int32_t *rows;
    const double *shares;
} Factor;

typedef struct {
    int dim, single, num_products, num_factors, width;
    const double *frames, *piola;
    const int32_t *products;
    const Factor *factors;
} Space;

typedef struct {
    int64_t count;
    const void *points, *coefficients;
    const int64_t *cells;
    /* Written by `evaluate`. `pull_back` reads the gradient by the values from it. */
    void *values;
    /* Written by `pull_back`, unless NULL. The second is added to. */
    void *by_points;
    double *by_coefficients;
} Batch;

/* These three return false if memory runs out. */
bool evaluate(const Space *space, const Batch *batch);
bool pull_back(const Space *space, const Batch *batch);

/* A CSR matrix, whose last column multiplies 1. */
typedef struct {
    int64_t rows, inputs;
    int single;
    const int64_t *starts;
    const int32_t *columns;
    const double *entries;
} Matrix;

bool sum_squares(const Matrix *matrix, int64_t count, const void *z, double *totals, void *half);

#endif
