/* Reads Python lists of plain str, bytes, int and float, which numpy converts several times more
 * slowly. Anything else is skipped and left to gmstream/sketch/columns.py, which owns the rules.
 *
 * This is the only file that uses Python's API. cffi has released the interpreter lock, so each
 * function takes it back; and each checks every index, since the list may have shrunk meanwhile. */
#include <Python.h>

#include "ids.h"

static bool code_int(PyObject *item, uint64_t *code) {
    int overflow;
    int64_t integer = PyLong_AsLongLongAndOverflow(item, &overflow);
    if (overflow) {
        *code = PyLong_AsUnsignedLongLong(item);
        return !PyErr_Occurred();
    }
    *code = code_integer(integer);
    return true;
}

static bool code_item(PyObject *item, uint64_t *code) {
    if (PyLong_CheckExact(item)) return code_int(item, code);
    const char *text = NULL;
    Py_ssize_t size = 0;
    if (PyUnicode_CheckExact(item)) {
        text = PyUnicode_AsUTF8AndSize(item, &size);
    } else if (PyBytes_CheckExact(item)) {
        text = PyBytes_AsString(item);
        size = PyBytes_Size(item);
    }
    if (!text || size == 0) return false;
    *code = gm_code_text(text, (size_t)size);
    return true;
}

static bool weigh_item(PyObject *item, double *weight) {
    if (PyFloat_CheckExact(item))
        *weight = PyFloat_AsDouble(item);
    else if (PyLong_CheckExact(item))
        *weight = PyLong_AsDouble(item);
    else
        return false;
    return *weight != -1 || !PyErr_Occurred();
}

/* Fills `codes` or `weights`, whichever is given. */
static inline size_t read_list(uintptr_t list, size_t count, uint64_t *codes, double *weights,
                               bool *skipped) {
    size_t skips = 0;
    PyGILState_STATE state = PyGILState_Ensure();
    for (size_t i = 0; i < count; i++) {
        PyObject *item = PyList_GetItem((PyObject *)list, (Py_ssize_t)i);
        skipped[i] = !item || !(codes ? code_item(item, codes + i) : weigh_item(item, weights + i));
        if (skipped[i]) {
            PyErr_Clear();
            skips++;
        }
    }
    PyGILState_Release(state);
    return skips;
}

size_t gm_code_list(uintptr_t list, size_t count, uint64_t *codes, bool *skipped) {
    return read_list(list, count, codes, NULL, skipped);
}

size_t gm_weigh_list(uintptr_t list, size_t count, double *weights, bool *skipped) {
    return read_list(list, count, NULL, weights, skipped);
}
