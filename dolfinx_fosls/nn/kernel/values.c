/* A finite element function at points whose cells are known, and its first derivatives.
 *
 * The steps are those of ShapeFunctions, on LANES points at a time and always in double precision.
 */
#include <math.h>

#include "kernel.h"

#define LANES 16
#define EACH(p) for (int p = 0; p < LANES; p++)

typedef double Lanes[LANES];

typedef struct {
    int size;
    int64_t start, cell[LANES]; /* Lanes without a cell work on cell 0, and are then dropped. */
    bool inside[LANES];
    Lanes *monomials, *by_monomials, *weights, *reference;
} Block;

static bool allocate(const Space *space, Block *block) {
    const int monomials = space->dim + 2 + space->num_products;
    int functions = 0;
    for (int k = 0; k < space->num_factors; k++)
        if (space->factors[k].functions > functions) functions = space->factors[k].functions;
    block->monomials = calloc(2 * monomials + functions + space->dim, sizeof(Lanes));
    if (!block->monomials) return false;
    block->by_monomials = block->monomials + monomials;
    block->weights = block->by_monomials + monomials;
    block->reference = block->weights + functions;
    return true;
}

INLINE void fetch_ahead(const Space *space, const Batch *batch, int64_t start, int d) {
    if (start + LANES > batch->count) return;
    /* For the cell OUTSIDE this names the row before the arrays, which a prefetch may. */
    const int64_t *cells = batch->cells + start;
    EACH(p) prefetch(space->frames, cells[p], (d + 1) * d * sizeof(double));
    if (space->piola) EACH(p) prefetch(space->piola, cells[p], d * d * sizeof(double));
    for (const Factor *f = space->factors; f < space->factors + space->num_factors; f++)
        EACH(p) prefetch(f->dofs, cells[p], f->functions * sizeof(int32_t));
}

/* The monomials of all degrees: 1, the barycentric coordinates, then the products. */
INLINE void begin(const Space *space, const Batch *batch, Block *block, int64_t start, int d) {
    Lanes *monomials = block->monomials;
    block->start = start;
    block->size = batch->count - start < LANES ? (int)(batch->count - start) : LANES;
    fetch_ahead(space, batch, start + 2 * LANES, d);
    for (int p = 0; p < block->size; p++) {
        block->inside[p] = batch->cells[start + p] >= 0;
        block->cell[p] = block->inside[p] ? batch->cells[start + p] : 0;
        const double *frame = space->frames + block->cell[p] * (d + 1) * d;
        double rest = 0;
        for (int i = 1; i <= d; i++) {
            double sum = 0;
            for (int j = 0; j < d; j++) {
                const double x = get(batch->points, (start + p) * d + j, space->single);
                sum += frame[i * d + j] * (x - frame[j]);
            }
            rest += monomials[1 + i][p] = sum;
        }
        monomials[0][p] = 1;
        monomials[1][p] = 1 - rest;
    }
    for (int k = 0; k < space->num_products; k++) {
        const int32_t *pair = space->products + 2 * k;
        EACH(p) monomials[d + 2 + k][p] = monomials[pair[0]][p] * monomials[pair[1]][p];
    }
}

/* Where the coefficients of the j-th row of point p begin, and that row's share. */
INLINE int64_t row_start(const Factor *factor, const Block *block, int p, int j, double *share) {
    const int64_t place = (block->start + p) * factor->blend + j;
    *share = factor->shares[place];
    return factor->first_coefficient + factor->rows[place] * factor->count;
}

INLINE void gather_blended(const Space *space, const Batch *batch, const Factor *factor,
                           Block *block) {
    memset(block->weights, 0, factor->functions * sizeof(Lanes));
    for (int p = 0; p < block->size; p++) {
        const int32_t *dofs = factor->dofs + block->cell[p] * factor->functions;
        for (int j = 0; j < factor->blend; j++) {
            double share;
            const int64_t first = row_start(factor, block, p, j, &share);
            for (int f = 0; f < factor->functions; f++)
                block->weights[f][p] +=
                    share * get(batch->coefficients, first + dofs[f], space->single);
        }
    }
}

INLINE void gather(const Space *space, const Batch *batch, const Factor *factor, Block *block) {
    if (factor->blend) {
        gather_blended(space, batch, factor, block);
        return;
    }
    for (int p = 0; p < block->size; p++) {
        const int32_t *dofs = factor->dofs + block->cell[p] * factor->functions;
        for (int f = 0; f < factor->functions; f++)
            block->weights[f][p] =
                dofs[f] < factor->count
                    ? get(batch->coefficients, factor->first_coefficient + dofs[f], space->single)
                    : 0;
    }
}

/* result[p] = the sum over k of numbers[k * stride] * rows[k][p] */
INLINE void combine(const double *numbers, int stride, int count, Lanes *rows, double *result) {
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    Four sum[LANES / 4] = {0};
    for (int k = 0; k < count; k++)
        for (int q = 0; q < LANES / 4; q++) sum[q] += numbers[k * stride] * ((Four *)rows[k])[q];
    for (int q = 0; q < LANES / 4; q++) ((Four *)result)[q] = sum[q];
}

/* The coefficient of one monomial in one component on the reference cell. */
INLINE void polynomial(const Factor *factor, const Block *block, int c, int m, double *result) {
    combine(factor->table + c * factor->monomials + m, factor->components * factor->monomials,
            factor->functions, block->weights, result);
}

/* The entry that takes reference component c to physical component i. */
INLINE double piola(const Space *space, const Factor *factor, int64_t cell, int i, int c, int d) {
    return factor->mapping == COVARIANT ? space->frames[(cell * (d + 1) + 1 + c) * d + i]
                                        : space->piola[(cell * d + i) * d + c];
}

INLINE void evaluate_block(const Space *space, const Batch *batch, Block *block, int d) {
    const int64_t width = space->width;
    int64_t first = block->start * width;
    for (const Factor *factor = space->factors; factor < space->factors + space->num_factors;
         first += factor++->components) {
        gather(space, batch, factor, block);
        for (int c = 0; c < factor->components; c++) {
            Lanes sum = {0}, term;
            for (int m = 0; m < factor->monomials; m++) {
                polynomial(factor, block, c, m, term);
                EACH(p) sum[p] += term[p] * block->monomials[factor->first_monomial + m][p];
            }
            memcpy(block->reference[c], sum, sizeof sum);
        }
        for (int p = 0; p < block->size; p++) {
            if (factor->mapping == IDENTITY) {
                put(batch->values, first + p * width, block->reference[0][p], space->single);
                continue;
            }
            for (int i = 0; i < d; i++) {
                double sum = 0;
                for (int c = 0; c < d; c++)
                    sum += piola(space, factor, block->cell[p], i, c, d) * block->reference[c][p];
                put(batch->values, first + p * width + i, sum, space->single);
            }
        }
    }
    for (int p = 0; p < block->size; p++) {
        if (block->inside[p]) continue;
        const int64_t row = block->start + p;
        double value = 0;
        for (int j = 0; j < d; j++)
            if (isnan(get(batch->points, row * d + j, space->single))) value = NAN;
        for (int i = 0; i < width; i++) put(batch->values, row * width + i, value, space->single);
    }
}

/* On local copies with a constant dimension and precision, which the compiler can unroll. */
INLINE void evaluate_as(Space space, const Batch batch, Block *block, int d, bool single) {
    space.single = single;
    for (int64_t start = 0; start < batch.count; start += LANES) {
        begin(&space, &batch, block, start, d);
        evaluate_block(&space, &batch, block, d);
    }
}

VECTORISED bool evaluate(const Space *space, const Batch *batch) {
    const int d = space->dim;
    Block block;
    if (!allocate(space, &block)) return false;
    if (d == 2 && !space->single) evaluate_as(*space, *batch, &block, 2, false);
    else if (d == 3 && !space->single) evaluate_as(*space, *batch, &block, 3, false);
    else if (d == 2) evaluate_as(*space, *batch, &block, 2, true);
    else if (d == 3) evaluate_as(*space, *batch, &block, 3, true);
    else evaluate_as(*space, *batch, &block, d, space->single);
    free(block.monomials);
    return true;
}

/* The gradient by one factor's components on the reference cell, into block->reference. */
INLINE void to_reference(const Space *space, const Batch *batch, const Factor *factor,
                         Block *block, int64_t first) {
    for (int p = 0; p < block->size; p++)
        for (int c = 0; c < factor->components; c++) {
            double sum = 0;
            for (int i = 0; i < factor->components; i++) {
                const int64_t place = first + p * space->width + i;
                const double outer = get(batch->values, place, space->single);
                sum += factor->mapping == IDENTITY
                           ? outer
                           : outer * piola(space, factor, block->cell[p], i, c, space->dim);
            }
            block->reference[c][p] = sum;
        }
}

INLINE void to_coefficients(const Batch *batch, const Factor *factor, const Block *block) {
    for (int f = 0; f < factor->functions; f++) {
        Lanes sum = {0}, shape;
        for (int c = 0; c < factor->components; c++) {
            combine(factor->table + (f * factor->components + c) * factor->monomials, 1,
                    factor->monomials, block->monomials + factor->first_monomial, shape);
            EACH(p) sum[p] += shape[p] * block->reference[c][p];
        }
        for (int p = 0; p < block->size; p++) {
            const int32_t dof = factor->dofs[block->cell[p] * factor->functions + f];
            if (!block->inside[p] || dof >= factor->count) continue;
            if (!factor->blend) batch->by_coefficients[factor->first_coefficient + dof] += sum[p];
            for (int j = 0; j < factor->blend; j++) {
                double share;
                const int64_t first = row_start(factor, block, p, j, &share);
                batch->by_coefficients[first + dof] += share * sum[p];
            }
        }
    }
}

INLINE void to_monomials(const Factor *factor, Block *block) {
    Lanes term, *by = block->by_monomials + factor->first_monomial;
    for (int c = 0; c < factor->components; c++)
        for (int m = 0; m < factor->monomials; m++) {
            polynomial(factor, block, c, m, term);
            EACH(p) by[m][p] += term[p] * block->reference[c][p];
        }
}

/* Runs `begin` backwards, and leaves block->by_monomials at zero for the next block. */
INLINE void to_points(const Space *space, const Batch *batch, Block *block) {
    const int d = space->dim;
    Lanes *by = block->by_monomials;
    for (int k = space->num_products - 1; k >= 0; k--) {
        const int32_t *pair = space->products + 2 * k;
        EACH(p) by[pair[0]][p] += by[d + 2 + k][p] * block->monomials[pair[1]][p];
        EACH(p) by[pair[1]][p] += by[d + 2 + k][p] * block->monomials[pair[0]][p];
    }
    for (int p = 0; p < block->size; p++) {
        const double *frame = space->frames + block->cell[p] * (d + 1) * d;
        for (int j = 0; j < d; j++) {
            double sum = 0;
            for (int i = 1; i <= d; i++) sum += (by[1 + i][p] - by[1][p]) * frame[i * d + j];
            put(batch->by_points, (block->start + p) * d + j, block->inside[p] ? sum : 0,
                space->single);
        }
    }
    memset(by, 0, (d + 2 + space->num_products) * sizeof(Lanes));
}

VECTORISED bool pull_back(const Space *space, const Batch *batch) {
    Block block;
    if (!allocate(space, &block)) return false;
    for (int64_t start = 0; start < batch->count; start += LANES) {
        begin(space, batch, &block, start, space->dim);
        int64_t first = start * space->width;
        for (const Factor *factor = space->factors; factor < space->factors + space->num_factors;
             first += factor++->components) {
            to_reference(space, batch, factor, &block, first);
            if (batch->by_coefficients) to_coefficients(batch, factor, &block);
            if (batch->by_points) {
                gather(space, batch, factor, &block);
                to_monomials(factor, &block);
            }
        }
        if (batch->by_points) to_points(space, batch, &block);
    }
    free(block.monomials);
    return true;
}
