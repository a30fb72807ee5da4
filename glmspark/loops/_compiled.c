/* The inner loops of glmspark/loops/__init__.py, which says what each computes and does the same in NumPy.
   This file has what they share and how Python calls them, and the headers have the loops.
   Every index is checked, and the interpreter lock is released. */

#define Py_LIMITED_API 0x030b0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define MOST_ARRAYS 10
/* So many cells stay in the nearest cache while a loop visits them several times. */
#define CHUNK 1024
/* The values of a byte. A table with this many rows needs no check of its index. */
#define CODES 256
/* Sums are taken this many at a time, which is one vector instruction. */
#define LANES 4
/* Rows a power of two apart would compete for the same lines of the cache. */
#define ROW (CODES + 8)

#ifdef __GNUC__
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));
#define ALIGNED __attribute__((aligned(64)))
/* Only what is inlined gets the vector instructions of its caller. */
#define INLINED static inline __attribute__((always_inline))
#define ADD_LANES(into, lanes, times) *(Lanes *)(into) += (lanes) * (times);
#else
typedef double Lanes[LANES];
#define ALIGNED
#define INLINED static inline
#define restrict __restrict
#define ADD_LANES(into, lanes, times) for (int lane = 0; lane < LANES; lane++) (into)[lane] += (lanes)[lane] * (times);
#endif

/* The loader picks the version that the processor can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#define WIDELY_VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED
#define WIDELY_VECTORISED
#endif

typedef struct {
    void *data; /* NULL for None */
    int64_t length;
    int width; /* of an item, in bytes */
} Array;

/* Returns a count, -1 if an index or a length is out of range, or -2 if memory ran out. */
typedef int64_t (*Loop)(const Array *arrays, int64_t number);

static inline int64_t index_at(Array array, int64_t i) {
    if (array.width == 1) return ((const uint8_t *)array.data)[i];
    return array.width == 4 ? ((const int32_t *)array.data)[i] : ((const int64_t *)array.data)[i];
}

static inline int is_outside(int64_t index, int64_t length) { return (uint64_t)index >= (uint64_t)length; }

static inline int differs(Array optional, int64_t length) { return optional.data && optional.length != length; }

#include "functions.h"
#include "groups.h"
#include "lasso.h"
#include "likelihoods.h"
#include "matrices.h"
#include "pages.h"
#include "products.h"
#include "text.h"

/* A kind is d (float64), q (int64), n (int32), b (uint8) or i (any of those integers). A capital is written to; x
   and y are d and i, or None. */
static int is_of_kind(const Py_buffer *view, char kind) {
    const int is_integer = view->format[0] && strchr("ilq", view->format[0]) && !view->format[1];
    if (view->ndim != 1 || (view->len && (uintptr_t)view->buf % view->itemsize)) return 0;
    if (strchr("dDx", kind)) return !strcmp(view->format, "d");
    if (!strcmp(view->format, "B")) return strchr("bBiIy", kind) != NULL;
    return is_integer && !strchr("bB", kind) && (strchr("iIy", kind) || view->itemsize == (strchr("qQ", kind) ? 8 : 4));
}

/* The arguments are one array for each of the kinds, and then a number if the loop takes one. */
static PyObject *run(Loop loop, const char *kinds, PyObject *arguments) {
    Py_buffer views[MOST_ARRAYS];
    Array arrays[MOST_ARRAYS] = {{0}};
    const Py_ssize_t count = (Py_ssize_t)strlen(kinds);
    int held = 0;
    int64_t number = 0, result = 0;
    if (PyTuple_Size(arguments) > count) number = PyLong_AsLongLong(PyTuple_GetItem(arguments, count));
    for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++) {
        PyObject *argument = PyTuple_GetItem(arguments, i);
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (strchr("DQNBI", kinds[i]) ? PyBUF_WRITABLE : 0);
        if (!argument || (argument == Py_None && strchr("xy", kinds[i]))) continue;
        if (PyObject_GetBuffer(argument, &views[held], flags) < 0) break;
        const Py_buffer *view = &views[held++];
        if (!is_of_kind(view, kinds[i])) PyErr_Format(PyExc_TypeError, "Array %zd is of the wrong type", i);
        arrays[i] = (Array){view->buf, view->len / view->itemsize, (int)view->itemsize};
    }
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        result = loop(arrays, number);
        Py_END_ALLOW_THREADS
        if (result == -2) PyErr_NoMemory();
        if (result == -1) PyErr_SetString(PyExc_IndexError, "An index or a length is out of range");
    }
    while (held) PyBuffer_Release(&views[--held]);
    return PyErr_Occurred() ? NULL : PyLong_FromLongLong(result);
}

#define LOOPS(EACH) \
    EACH(add_floats, "Ddi") EACH(add_integers, "Qqi") EACH(add_bytes, "Bbi") EACH(tabulate, "Diyd") \
    EACH(log_power_terms, "DDDddd") EACH(predictor, "Dbddd") EACH(margins, "Dbdnxxxx") EACH(crosses, "Dbdnnn") \
    EACH(group_totals, "Diyx") EACH(group_moments, "DDDiyddx") EACH(split_tags, "QNN") EACH(piecewise, "Ddddd") \
    EACH(page_headers, "Qb") EACH(plain_strings, "NBb") EACH(page_values, "IBbqi") \
    EACH(submatrix, "Ddq") EACH(add_along_rows, "Dnd") EACH(add_rows, "Dnd") EACH(kinked_minimum, "DDdddbd") \
    EACH(logit_terms, "DDDddd") EACH(general_terms, "DDDdddx") EACH(split_levels, "NQib")
#define WRAPPER(name, kinds) \
    static PyObject *call_##name(PyObject *module, PyObject *arguments) { return run(name, kinds, arguments); }
#define METHOD(name, kinds) {#name, call_##name, METH_VARARGS, NULL},

LOOPS(WRAPPER)
static PyMethodDef methods[] = {LOOPS(METHOD){NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
