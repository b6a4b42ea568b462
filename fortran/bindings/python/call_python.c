/* The only way from Fortran into Python.
 *
 * It takes the GIL itself, so every entry point may release it. An exception, Ctrl-C included, stays pending while
 * Fortran unwinds through its status codes; f2py's wrapper then raises it unchanged. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#define PY_ARRAY_UNIQUE_SYMBOL _npy_f2py_ARRAY_API
#define NO_IMPORT_ARRAY
#include <numpy/arrayobject.h>

static int copy_result(PyObject *result, double *y, int n_out)
{
    PyArrayObject *array = (PyArrayObject *)PyArray_FROM_OTF(result, NPY_DOUBLE, NPY_ARRAY_IN_ARRAY);
    if (!array) return -1;
    if (PyArray_SIZE(array) == n_out)
        memcpy(y, PyArray_DATA(array), n_out * sizeof *y);
    else
        PyErr_Format(PyExc_ValueError, "A callback returned %zd values, not %d.", PyArray_SIZE(array), n_out);
    Py_DECREF(array);
    return PyErr_Occurred() ? -1 : 0;
}

/* y = callable(request, copy of x). Returns 0, or -1 if an exception is pending. */
int dynowrap_call_python(PyObject *callable, int request, const double *x, int n_in, double *y, int n_out)
{
    PyGILState_STATE gil = PyGILState_Ensure();
    int outcome = -1;
    npy_intp length = n_in;
    PyObject *input = PyErr_Occurred() ? NULL : PyArray_SimpleNew(1, &length, NPY_DOUBLE);
    if (input) {
        memcpy(PyArray_DATA((PyArrayObject *)input), x, n_in * sizeof *x);
        PyObject *result = PyObject_CallFunction(callable, "iN", request, input);
        if (result) outcome = n_out ? copy_result(result, y, n_out) : 0;
        Py_XDECREF(result);
    }
    PyGILState_Release(gil);
    return outcome;
}

/* Runs the handlers of waiting signals. Returns 0, or -1 if an exception is pending. */
int dynowrap_check_signals(void)
{
    PyGILState_STATE gil = PyGILState_Ensure();
    int outcome = PyErr_Occurred() ? -1 : PyErr_CheckSignals();
    PyGILState_Release(gil);
    return outcome;
}
