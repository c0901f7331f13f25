/* The Python module: unpacks contiguous arrays, and runs the kernels without the GIL.
 *
 * The arrays that describe a mesh, a space or a matrix are trusted. Those that change from call to
 * call are checked for their lengths.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

static void release(Py_buffer *views, Py_ssize_t count) {
    for (Py_ssize_t i = 0; i < count; i++) PyBuffer_Release(views + i);
}

/* An empty array stands for one that is not wanted. */
static void *optional(const Py_buffer *view) { return view->len ? view->buf : NULL; }

static PyObject *outcome(bool fits, bool done) {
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays' lengths do not match");
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *call_locate(PyObject *module, PyObject *args) {
    Index index;
    Py_buffer v[10];
    int rounded;
    if (!PyArg_ParseTuple(args, "ipy*y*y*y*y*y*y*y*py*w*", &index.dim, &index.single, v, v + 1,
                          v + 2, v + 3, v + 4, v + 5, v + 6, v + 7, &rounded, v + 8, v + 9))
        return NULL;
    index.planes = v[0].buf, index.axes = v[1].buf, index.bounds = v[2].buf;
    index.strides = v[3].buf, index.starts = v[4].buf, index.candidates = v[5].buf;
    index.neighbours = v[6].buf, index.boxes = v[7].buf;
    const int64_t count = v[9].len / 8;
    const bool fits = v[8].len == count * index.dim * (index.single ? 4 : 8);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        locate(&index, count, v[8].buf, rounded, v[9].buf);
        Py_END_ALLOW_THREADS
    }
    release(v, 10);
    return outcome(fits, true);
}

/* The views of one factor. The last two are optional. */
enum { TABLE, DOFS, ROWS, SHARES, VIEWS };

/* Returns how many factors were read. */
static int read_factors(PyObject *tuples, int count, Factor *factors, Py_buffer *views) {
    for (int k = 0; k < count; k++) {
        Factor *f = factors + k;
        Py_buffer *v = views + VIEWS * k;
        long long first, size;
        if (!PyArg_ParseTuple(PyTuple_GetItem(tuples, k), "iiiiiLLy*y*|iy*y*", &f->mapping,
                              &f->functions, &f->components, &f->first_monomial, &f->monomials,
                              &first, &size, v + TABLE, v + DOFS, &f->blend, v + ROWS, v + SHARES))
            return k;
        f->first_coefficient = first, f->count = size;
        f->table = v[TABLE].buf, f->dofs = v[DOFS].buf;
        f->rows = v[ROWS].buf, f->shares = v[SHARES].buf;
    }
    return count;
}

/* v: coefficients, points, cells, values, and for `pull_back` the gradients by the first two. */
static PyObject *run(Space *space, const Py_buffer *own, Py_buffer *v, bool backward) {
    const int64_t count = v[2].len / 8, bytes = space->single ? 4 : 8;
    bool fits = true, done = false;
    space->width = 0;
    for (const Factor *f = space->factors; f < space->factors + space->num_factors; f++) {
        space->width += f->components;
        fits &= (f->first_coefficient + f->count) * bytes <= v[0].len;
        fits &= own[ROWS].len == count * f->blend * 4 && own[SHARES].len == count * f->blend * 8;
        own += VIEWS;
    }
    fits &= v[1].len == count * space->dim * bytes && v[3].len == count * space->width * bytes;
    fits &= !v[4].len || v[4].len / 8 == v[0].len / bytes;
    fits &= !v[5].len || v[5].len == v[1].len;
    const Batch batch = {count,    v[1].buf,        v[0].buf,       v[2].buf,
                         v[3].buf, optional(v + 5), optional(v + 4)};
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        done = backward ? pull_back(space, &batch) : evaluate(space, &batch);
        Py_END_ALLOW_THREADS
    }
    return outcome(fits, done);
}

static PyObject *on_space(PyObject *args, bool backward) {
    Space space;
    Py_buffer v[9] = {0};
    PyObject *tuples, *result = NULL;
    if (!PyArg_ParseTuple(args, backward ? "ipy*y*y*O!y*y*y*y*w*w*" : "ipy*y*y*O!y*y*y*w*",
                          &space.dim, &space.single, v, v + 1, v + 2, &PyTuple_Type, &tuples, v + 3,
                          v + 4, v + 5, v + 6, v + 7, v + 8))
        return NULL;
    space.frames = v[0].buf, space.piola = optional(v + 1), space.products = v[2].buf;
    space.num_products = (int)(v[2].len / 8), space.num_factors = (int)PyTuple_Size(tuples);
    Factor *factors = PyMem_Calloc(space.num_factors, sizeof(Factor));
    Py_buffer *views = PyMem_Calloc(VIEWS * space.num_factors, sizeof(Py_buffer));
    if (factors && views) {
        const int read = read_factors(tuples, space.num_factors, factors, views);
        space.factors = factors;
        if (read == space.num_factors) result = run(&space, views, v + 3, backward);
        release(views, VIEWS * read);
    } else {
        PyErr_NoMemory();
    }
    PyMem_Free(factors);
    PyMem_Free(views);
    release(v, 9);
    return result;
}

static PyObject *call_evaluate(PyObject *module, PyObject *args) { return on_space(args, false); }

static PyObject *call_pull_back(PyObject *module, PyObject *args) { return on_space(args, true); }

static PyObject *call_sum_squares(PyObject *module, PyObject *args) {
    Py_buffer v[6];
    long long inputs;
    int single;
    if (!PyArg_ParseTuple(args, "Ly*y*y*py*w*w*", &inputs, v, v + 1, v + 2, &single, v + 3, v + 4,
                          v + 5))
        return NULL;
    const Matrix matrix = {v[0].len / 8 - 1, inputs, single, v[0].buf, v[1].buf, v[2].buf};
    const int64_t count = v[4].len / 8;
    const bool fits =
        v[3].len == count * inputs * (single ? 4 : 8) && (!v[5].len || v[5].len == v[3].len);
    bool done = false;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        done = sum_squares(&matrix, count, v[3].buf, v[4].buf, optional(v + 5));
        Py_END_ALLOW_THREADS
    }
    release(v, 6);
    return outcome(fits, done);
}

static PyMethodDef methods[] = {
    {"locate", call_locate, METH_VARARGS, "Called by nn.search.index."},
    {"evaluate", call_evaluate, METH_VARARGS, "Called by nn.fe.compiled."},
    {"pull_back", call_pull_back, METH_VARARGS, "Called by nn.fe.compiled."},
    {"sum_squares", call_sum_squares, METH_VARARGS, "Called by nn.losses.residual_map."},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "native", NULL, 0, methods};

PyMODINIT_FUNC PyInit_native(void) { return PyModuleDef_Init(&definition); }
