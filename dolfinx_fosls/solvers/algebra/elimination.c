/* Gaussian elimination on each cell's own matrix; elimination.py prepares the arrays.
 *
 * A cell's unknowns are, in this order: the flux, its multipliers, the unknowns that are kept,
 * and the traces. The first two are eliminated. Their matrix is definite on the flux and has a
 * negative definite Schur complement, so it needs no pivoting.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GNUC__) && defined(__GLIBC__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif
#define INLINED inline __attribute__((always_inline))

/* DECLARATIONS */
/* An FFCx kernel, and the place of its matrix. */
typedef struct {
    uintptr_t kernel;
    const double *coefficients, *constants;
    int64_t num_coefficients;
    int row, rows, column, columns, is_transposed;
    /* If set, the kernel integrates constant fluxes only, and these are the means of the products
     * of a row's reference functions: (component, component, function, function). */
    const double *products;
    /* If set, it integrates over sides of cells. A cell has those from first[cell] to
     * first[cell + 1], and the coefficients are listed by side too. */
    const int32_t *first, *sides;
} Block;

typedef struct {
    int64_t cells;
    int flux, local, kept, traces;
    int coupled;     /* How many local unknowns, from the first, are coupled to kept ones. */
    int flux_row;    /* The size of one row of a matrix-valued flux. */
    int first_left;  /* The first unknown for which the Schur complement is wanted. */
    int corners, num_blocks;
    const Block *blocks;
    const double *points;
    const int32_t *vertices;
    const int32_t *orientation;    /* Each cell's number in `transformations`. */
    const double *transformations; /* From the reference basis of a row to the mesh's. */
    const double *by_parts;        /* (flux, kept) on the reference cell, or one for each corner. */
    const double *densities;       /* (cell, corner): the weights of those, or NULL. */
    const double *handedness;      /* The sign of each cell's Jacobian determinant. */
    const int32_t *on_facets;      /* The flux value of each trace. */
    const int8_t *signs;           /* (cell, trace) */
    double *factors, *couplings, *diagonal, *complement;
} Cells;

/* An unknown in a sweep: its degrees of freedom on the cells, and the vectors to read and add to. */
typedef struct {
    int size;
    const int32_t *dofs;
    const double *given;
    double *result;
} Part;

int eliminate(const Cells *);
int sweep(const Cells *, const double *total_diagonal, const Part *local, const Part *kept,
          const Part *traces, int is_last);
/* END */

typedef void (*Kernel)(double *, const double *, const double *, const double *, const int *,
                       const uint8_t *, void *);

/* The flux's own block from that of constant fluxes, by the Piola map. */
static INLINED void contract(const Cells *c, const double *corners, const double *constant,
                             const double *products, double *matrix, int width)
{
    int dim = c->corners - 1, size = c->flux_row, rows = c->flux / size;
    double e[3][3] = {[2][2] = 1};
    for (int a = 0; a < dim; a++)
        for (int x = 0; x < dim; x++)
            e[a][x] = corners[3 * (a + 1) + x] - corners[x];
    double determinant = 0;
    for (int x = 0; x < 3; x++)
        determinant += e[0][x] * (e[1][(x + 1) % 3] * e[2][(x + 2) % 3] -
                                  e[1][(x + 2) % 3] * e[2][(x + 1) % 3]);
    for (int r = 0; r < rows; r++)
        for (int s = 0; s < rows; s++)
            for (int ab = 0; ab < dim * dim; ab++) {
                double metric = 0;
                for (int x = 0; x < dim; x++)
                    for (int y = 0; y < dim; y++)
                        metric += e[ab / dim][x] * e[ab % dim][y] *
                                  constant[(r * dim + x) * rows * dim + s * dim + y];
                metric = metric / determinant / determinant;
                for (int i = 0; i < size; i++) {
                    double *restrict row = matrix + (r * size + i) * width + s * size;
                    const double *restrict given = products + (ab * size + i) * size;
                    for (int j = 0; j < size; j++)
                        row[j] += metric * given[j];
                }
            }
}

static INLINED void add_blocks(const Cells *c, int64_t cell, double *matrix, int width,
                              double *scratch)
{
    double corners[12];
    for (int i = 0; i < c->corners; i++)
        memcpy(corners + 3 * i, c->points + 3 * (int64_t)c->vertices[cell * c->corners + i],
               3 * sizeof(double));
    for (const Block *b = c->blocks; b < c->blocks + c->num_blocks; b++) {
        int64_t first = b->first ? b->first[cell] : cell;
        int64_t end = b->first ? b->first[cell + 1] : cell + 1;
        if (first == end)
            continue;
        const uint8_t unpermuted = 0;
        memset(scratch, 0, sizeof(double) * b->rows * b->columns);
        for (int64_t i = first; i < end; i++)
            ((Kernel)b->kernel)(scratch, b->coefficients + i * b->num_coefficients, b->constants,
                                corners, b->first ? b->sides + i : NULL, &unpermuted, NULL);
        if (b->products) {
            contract(c, corners, scratch, b->products, matrix, width);
            continue;
        }
        int down = b->is_transposed ? 1 : b->columns, across = b->is_transposed ? b->rows : 1;
        for (int i = 0; i < b->rows; i++)
            for (int j = 0; j < b->columns; j++)
                matrix[(b->row + i) * width + b->column + j] += scratch[i * down + j * across];
    }
    for (int corner = 0; corner < (c->densities ? c->corners : 1); corner++) {
        const double *table = c->by_parts + corner * c->flux * c->kept;
        double weight = c->densities ? c->densities[cell * c->corners + corner] : 1;
        for (int i = 0; i < c->flux; i++)
            for (int j = 0; j < c->kept; j++)
                matrix[i * width + c->local + j] +=
                    weight * c->handedness[cell] * table[i * c->kept + j];
    }
}

/* Multiply the flux's rows, `count` columns of them, by the cell's transformation. */
static INLINED void transform(const Cells *c, int64_t cell, double *restrict matrix, int width,
                             int count, double *restrict scratch)
{
    int size = c->flux_row;
    const double *table = c->transformations + (int64_t)c->orientation[cell] * size * size;
    for (int first = 0; first < c->flux; first += size) {
        memset(scratch, 0, sizeof(double) * size * count);
        for (int i = 0; i < size; i++)
            for (int k = 0; k < size; k++) {
                double factor = table[i * size + k];
                if (factor != 0)
                    for (int j = 0; j < count; j++)
                        scratch[i * count + j] += factor * matrix[(first + k) * width + j];
            }
        for (int i = 0; i < size; i++)
            memcpy(matrix + (first + i) * width, scratch + i * count, sizeof(double) * count);
    }
}

static INLINED void transpose(double *matrix, int width, int size)
{
    for (int i = 0; i < size; i++)
        for (int j = 0; j < i; j++) {
            double lower = matrix[i * width + j];
            matrix[i * width + j] = matrix[j * width + i];
            matrix[j * width + i] = lower;
        }
}

/* Row by row on the upper triangle, leaving the pivots inverted. Rows from `local` to `first_left`
 * are left out. Four pivot rows at a time spare most of the loads and stores. */
static INLINED void factor(double *matrix, int width, int local, int first_left)
{
    for (int i = 0; i < width; i = i + 1 == local ? first_left : i + 1) {
        double *restrict row = matrix + i * width;
        int k = 0, pivots = i < local ? i : local;
        for (; k + 4 <= pivots; k += 4) {
            const double *p = matrix + k * width, *q = p + width, *r = q + width, *s = r + width;
            double a = p[i] * p[k], b = q[i] * q[k + 1], c = r[i] * r[k + 2], d = s[i] * s[k + 3];
            if (a != 0 || b != 0 || c != 0 || d != 0)
                for (int j = i; j < width; j++)
                    row[j] -= (a * p[j] + b * q[j]) + (c * r[j] + d * s[j]);
        }
        for (; k < pivots; k++) {
            const double *p = matrix + k * width, a = p[i] * p[k];
            for (int j = i; j < width; j++)
                row[j] -= a * p[j];
        }
        if (i < local)
            row[i] = 1 / row[i];
    }
}

/* Returns 0, or 1 if there is no memory. */
static INLINED int eliminate_cells(const Cells *c)
{
    int known = c->local + c->kept, width = known + c->traces, left = width - c->first_left;
    double *matrix = malloc(2 * sizeof(double) * width * width), *scratch = matrix + width * width;
    if (!matrix)
        return 1;
    double *factors = c->factors, *couplings = c->couplings, *complement = c->complement;
    for (int64_t cell = 0; cell < c->cells; cell++) {
        memset(matrix, 0, sizeof(double) * width * width);
        add_blocks(c, cell, matrix, width, scratch);
        transform(c, cell, matrix, width, known, scratch);
        transpose(matrix, width, c->flux);
        transform(c, cell, matrix, width, c->flux, scratch);
        for (int i = 0; i < c->flux; i++)
            c->diagonal[cell * c->flux + i] = matrix[i * width + i];
        for (int i = 0; i < c->coupled; i++)
            for (int j = c->local; j < known; j++)
                *couplings++ = matrix[i * width + j];
        for (int t = 0; t < c->traces; t++)
            matrix[c->on_facets[t] * width + known + t] = c->signs[cell * c->traces + t];

        factor(matrix, width, c->local, c->first_left);
        for (int i = 0; i < c->local; i++)
            for (int j = i; j < c->local; j++)
                *factors++ = matrix[i * width + j];
        const double *rest = matrix + c->first_left * (width + 1);
        for (int i = 0; i < left; i++)
            for (int j = 0; j < left; j++)
                *complement++ = i <= j ? rest[i * width + j] : rest[j * width + i];
    }
    free(matrix);
    return 0;
}

/* At degree 1 the loops are so short that they are twice as fast with constant bounds. */
#define WITH_SIZES(size)                                                                         \
    if (c->flux == size && c->local == size + 1 && c->kept == size && c->coupled == size) {      \
        Cells known = *c;                                                                        \
        known.flux = known.kept = known.traces = known.flux_row = known.corners = size;          \
        known.coupled = size;                                                                    \
        known.local = size + 1;                                                                  \
        return eliminate_cells(&known);                                                          \
    }

VECTORISED int eliminate(const Cells *c)
{
    WITH_SIZES(3)
    WITH_SIZES(4)
    return eliminate_cells(c);
}

/* Solve in place with a cell's factors: rows of the upper triangle, the diagonal inverted. */
static INLINED void substitute(int size, const double *row, double *values)
{
    for (int i = 0; i < size; row += size - i++) {
        double multiple = values[i] * row[0];
        for (int j = i + 1; j < size; j++)
            values[j] -= multiple * row[j - i];
    }
    for (int i = size - 1; i >= 0; i--) {
        row -= size - i;
        double sum = values[i];
        for (int j = i + 1; j < size; j++)
            sum -= row[j - i] * values[j];
        values[i] = sum * row[0];
    }
}

static INLINED void gather(const Part *part, int size, int64_t cell, double *values)
{
    for (const double *end = values + size; values < end; part++)
        for (int i = 0; i < part->size; i++)
            *values++ = part->given[part->dofs[cell * part->size + i]];
}

static INLINED void scatter(const Part *part, int size, int64_t cell, const double *values)
{
    for (const double *end = values + size; values < end; part++)
        for (int i = 0; i < part->size; i++)
            part->result[part->dofs[cell * part->size + i]] += *values++;
}

/* Solve on each cell for the loads of the `local` parts.
 *
 * The first sweep adds what the solution does to the kept unknowns' equations and the traces'.
 * The last one is given those unknowns, and adds up the solution. The traces are numbered like
 * the flux. Of two cells at a facet, the one that conducts less knows the flux better, so they
 * share its load and its value in proportion to their diagonals.
 */
VECTORISED int sweep(const Cells *c, const double *total_diagonal, const Part *local,
                     const Part *kept, const Part *traces, int is_last)
{
    double *x = malloc(sizeof(double) * (c->local + c->kept + c->flux));
    if (!x)
        return 1;
    double *others = x + c->local, *shares = others + c->kept;
    for (int64_t cell = 0; cell < c->cells; cell++) {
        const int32_t *dofs = local->dofs + cell * c->flux;
        const double *couplings = c->couplings + cell * c->coupled * c->kept;
        const int8_t *signs = c->signs + cell * c->traces;
        gather(local, c->local, cell, x);
        for (int i = 0; i < c->flux; i++)
            x[i] *= shares[i] = c->diagonal[cell * c->flux + i] / total_diagonal[dofs[i]];
        if (is_last) {
            gather(kept, c->kept, cell, others);
            for (int i = 0; i < c->coupled; i++)
                for (int j = 0; j < c->kept; j++)
                    x[i] -= couplings[i * c->kept + j] * others[j];
            for (int t = 0; t < c->traces; t++)
                x[c->on_facets[t]] -= signs[t] * traces->given[dofs[c->on_facets[t]]];
        }
        substitute(c->local, c->factors + cell * (c->local * (c->local + 1) / 2), x);
        if (is_last) {
            for (int i = 0; i < c->flux; i++)
                x[i] *= shares[i];
            scatter(local, c->local, cell, x);
            continue;
        }
        for (int j = 0; j < c->kept; j++) {
            others[j] = 0;
            for (int i = 0; i < c->coupled; i++)
                others[j] -= couplings[i * c->kept + j] * x[i];
        }
        scatter(kept, c->kept, cell, others);
        for (int t = 0; t < c->traces; t++)
            traces->result[dofs[c->on_facets[t]]] -= signs[t] * x[c->on_facets[t]];
    }
    free(x);
    return 0;
}
