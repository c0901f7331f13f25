/* |A (z, 1)|^2 and half its gradient in one pass over A, without storing the residuals. */
#include "kernel.h"

/* Samples that share a pass. Each input then fills one cache line, and so does its gradient. */
#define LANES 8

typedef double Four __attribute__((vector_size(32), may_alias));

INLINE void sweep_one(const Matrix *a, const double *z, double *half, double *total) {
    const int32_t *columns = a->columns;
    const double *entries = a->entries;
    double sum = 0;
    for (int64_t row = 0; row < a->rows; row++) {
        const int64_t begin = a->starts[row], end = a->starts[row + 1];
        double r = 0;
        for (int64_t k = begin; k < end; k++) r += entries[k] * z[columns[k]];
        sum += r * r;
        if (half)
            for (int64_t k = begin; k < end; k++) half[columns[k]] += entries[k] * r;
    }
    *total = sum;
}

INLINE void sweep_lanes(const Matrix *a, const Four *z, Four *half, double *totals) {
    const int32_t *columns = a->columns;
    const double *entries = a->entries;
    Four sums[2] = {0};
    for (int64_t row = 0; row < a->rows; row++) {
        const int64_t begin = a->starts[row], end = a->starts[row + 1];
        Four r[2] = {0};
        for (int64_t k = begin; k < end; k++)
            for (int q = 0; q < 2; q++) r[q] += entries[k] * z[2 * (int64_t)columns[k] + q];
        for (int q = 0; q < 2; q++) sums[q] += r[q] * r[q];
        for (int64_t k = begin; half && k < end; k++) {
            Four *target = half + 2 * (int64_t)columns[k];
            const double entry = entries[k];
            for (int q = 0; q < 2; q++) target[q] += entry * r[q];
        }
    }
    memcpy(totals, sums, sizeof sums);
}

/* Samples `first` to `first + size`, moved to the last axis of `work` and back. */
INLINE void group(const Matrix *a, int64_t first, int size, int lanes, bool single, const void *z,
                  double *totals, void *half, double *work) {
    const int64_t n = a->inputs;
    double sums[LANES], *gradient = half ? work + (n + 1) * lanes : NULL;
    for (int64_t i = 0; i < n; i++)
        for (int p = 0; p < lanes; p++)
            work[i * lanes + p] = p < size ? get(z, (first + p) * n + i, single) : 0;
    for (int p = 0; p < lanes; p++) work[n * lanes + p] = 1;
    if (half) memset(gradient, 0, (n + 1) * lanes * sizeof(double));
    if (lanes == 1) sweep_one(a, work, gradient, sums);
    else sweep_lanes(a, (Four *)work, (Four *)gradient, sums);
    memcpy(totals + first, sums, size * sizeof(double));
    for (int64_t i = 0; half && i < n; i++)
        for (int p = 0; p < size; p++)
            put(half, (first + p) * n + i, gradient[i * lanes + p], single);
}

VECTORISED bool sum_squares(const Matrix *a, int64_t count, const void *z, double *totals,
                            void *half) {
    const size_t numbers = (a->inputs + 1) * (count > 2 ? LANES : 1) * (half ? 2 : 1);
    double *work = aligned_alloc(64, (numbers + 7) / 8 * 64);
    if (!work) return false;
    for (int64_t first = 0, size; first < count; first += size) {
        const int64_t left = count - first;
        size = left >= LANES ? LANES : left > 2 ? left : 1;
#define GROUP(size, lanes, single) group(a, first, size, lanes, single, z, totals, half, work)
        if (size == 1) GROUP(1, 1, a->single);
        else if (size < LANES) GROUP(size, LANES, a->single);
        else if (a->single) GROUP(LANES, LANES, true);
        else GROUP(LANES, LANES, false);
    }
    free(work);
    return true;
}
