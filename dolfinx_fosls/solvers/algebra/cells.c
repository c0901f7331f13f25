/* Adding the matrices of cells into compressed rows; cells.py prepares the arrays. */
#include <stdint.h>
#include <stdlib.h>

/* DECLARATIONS */
typedef int32_t Index; /* As wide as the indices of PETSc; cells.py sees to that. */

/* Matrices of height x width. Rows and columns with a negative number are left out. */
typedef struct {
    int64_t count, matrix_stride, row_stride;
    int height, width;
    const double *values;
    const Index *rows, *columns;
} Matrices;

int sum_rows(int64_t num_rows, int num_sources, const Matrices *sources, int64_t *starts,
             Index *columns, double *values);
/* END */

typedef struct {
    int32_t matrix;
    int16_t row, source;
} Line;

/* Add to a row of `length` entries with ascending columns, and return its new length. */
static inline int64_t insert(Index *columns, double *values, int64_t length, Index column,
                             double value)
{
    int64_t place = 0;
    for (int64_t end = length; place < end;) {
        int64_t middle = (place + end) / 2;
        if (columns[middle] < column)
            place = middle + 1;
        else
            end = middle;
    }
    if (place < length && columns[place] == column) {
        values[place] += value;
        return length;
    }
    for (int64_t i = length; i > place; i--) {
        columns[i] = columns[i - 1];
        values[i] = values[i - 1];
    }
    columns[place] = column;
    values[place] = value;
    return length + 1;
}

/* `starts` has num_rows + 2 zeros. Returns 0, or 1 if there is no memory. */
int sum_rows(int64_t num_rows, int num_sources, const Matrices *sources, int64_t *starts,
             Index *columns, double *values)
{
    for (const Matrices *s = sources; s < sources + num_sources; s++)
        for (int64_t i = 0; i < s->count * s->height; i++)
            if (s->rows[i] >= 0)
                starts[s->rows[i] + 2]++;
    for (int64_t row = 0; row < num_rows; row++)
        starts[row + 2] += starts[row + 1];
    Line *lines = malloc(sizeof(Line) * (starts[num_rows + 1] + 1));
    if (!lines)
        return 1;
    for (const Matrices *s = sources; s < sources + num_sources; s++)
        for (int64_t matrix = 0; matrix < s->count; matrix++)
            for (int i = 0; i < s->height; i++) {
                int64_t row = s->rows[matrix * s->height + i];
                if (row >= 0)
                    lines[starts[row + 1]++] = (Line){matrix, i, s - sources};
            }

    int64_t next = 0, filled = 0;
    for (int64_t row = 0; row < num_rows; row++) {
        int64_t length = 0;
        for (; next < starts[row + 1]; next++) {
            Line line = lines[next];
            const Matrices *s = sources + line.source;
            const double *given = s->values + line.matrix * s->matrix_stride;
            const Index *places = s->columns + (int64_t)line.matrix * s->width;
            given += line.row * s->row_stride;
            for (int j = 0; j < s->width; j++)
                if (places[j] >= 0 && given[j] != 0)
                    length = insert(columns + filled, values + filled, length, places[j], given[j]);
        }
        starts[row + 1] = filled += length;
    }
    free(lines);
    return 0;
}
