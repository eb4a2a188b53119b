// The little of Python that the plugin and its loader use.
//
// The functions belong to CPython's stable ABI. Declaring them here lets one build serve every
// Python version, with no development headers. They may be null, so that a process without Python
// gets an error and not a crash.
#pragma once

#include <sys/types.h>

#include <stdexcept>
#include <string>
#include <vector>

#include "export.hpp"

#ifdef _WIN32
#include <windows.h>

#include <mutex>
// Another compiler or thread model would give CasADi's classes another layout, and crash it.
#if !defined(_WIN64) || !defined(_GLIBCXX_GCC_GTHR_POSIX_H)
#error "CasADi needs the g++ of MinGW-w64, for 64 bits and with POSIX threads."
#endif
// Windows has no weak imports, so each function is looked up in the DLL of the stable ABI, which
// Python loads with its first extension.
#define PYTHON_API(result, name, parameters)                       \
  inline const auto name = reinterpret_cast<result(*) parameters>( \
      GetProcAddress(GetModuleHandleA("python3.dll"), #name))
#else
#define PYTHON_API(result, name, parameters) \
  extern "C" __attribute__((weak, visibility("default"))) result name parameters
#endif

struct PyObject;
PYTHON_API(int, Py_IsInitialized, ());
PYTHON_API(void, Py_DecRef, (PyObject*));
PYTHON_API(int, PyGILState_Ensure, ());
PYTHON_API(void, PyGILState_Release, (int));
PYTHON_API(void, PyErr_Clear, ());
PYTHON_API(void, PyErr_Fetch, (PyObject**, PyObject**, PyObject**));
PYTHON_API(void, PyErr_NormalizeException, (PyObject**, PyObject**, PyObject**));
PYTHON_API(int, PyException_SetTraceback, (PyObject*, PyObject*));
PYTHON_API(PyObject*, PyImport_ImportModule, (const char*));
PYTHON_API(PyObject*, PyObject_CallMethod, (PyObject*, const char*, const char*, ...));
PYTHON_API(PyObject*, PyObject_GetAttrString, (PyObject*, const char*));
PYTHON_API(PyObject*, PyObject_Str, (PyObject*));
PYTHON_API(PyObject*, PySequence_GetItem, (PyObject*, ssize_t));
PYTHON_API(ssize_t, PySequence_Size, (PyObject*));
PYTHON_API(PyObject*, PyBytes_FromStringAndSize, (const char*, ssize_t));
PYTHON_API(int, PyBytes_AsStringAndSize, (PyObject*, char**, ssize_t*));
PYTHON_API(const char*, PyUnicode_AsUTF8AndSize, (PyObject*, ssize_t*));
PYTHON_API(double, PyFloat_AsDouble, (PyObject*));
PYTHON_API(void*, PyLong_AsVoidPtr, (PyObject*));

namespace python {

inline bool is_running() { return Py_IsInitialized != nullptr && Py_IsInitialized(); }

// Holds the interpreter's lock, which CasADi releases before it calls a plugin.
class Lock {
 public:
  Lock() {
    if (!is_running()) throw std::runtime_error("The regqn plugin needs a running Python.");
    state_ = PyGILState_Ensure();
  }
  ~Lock() { PyGILState_Release(state_); }
  Lock(const Lock&) = delete;

 private:
  int state_;
};

// Turns the pending Python exception into a C++ one.
[[noreturn]] inline void rethrow() {
  PyObject *type, *error, *traceback;
  PyErr_Fetch(&type, &error, &traceback);
  PyErr_NormalizeException(&type, &error, &traceback);
  if (traceback) PyException_SetTraceback(error, traceback);
  PyObject* module = PyImport_ImportModule("regqn.casadi.failure");
  PyObject* text = module ? PyObject_CallMethod(module, "hand_over", "(O)", error) : nullptr;
  PyErr_Clear();
  if (!text) text = PyObject_Str(error);
  const char* characters = text ? PyUnicode_AsUTF8AndSize(text, nullptr) : nullptr;
  const std::string message = characters ? characters : "regqn raised a Python exception.";
  PyErr_Clear();
  for (PyObject* object : {type, error, traceback, module, text}) Py_DecRef(object);
  throw std::runtime_error(message);
}

// An owned reference. Create, use and destroy it under a Lock.
class Object {
 public:
  explicit Object(PyObject* new_reference) : object_(new_reference) {
    if (!object_) rethrow();
  }
  Object(const double* numbers, size_t count)
      : Object(PyBytes_FromStringAndSize(reinterpret_cast<const char*>(numbers),
                                         count * sizeof(double))) {}
  Object(Object&& other) noexcept : object_(other.object_) { other.object_ = nullptr; }
  ~Object() { Py_DecRef(object_); }

  PyObject* get() const { return object_; }
  ssize_t size() const { return PySequence_Size(object_); }
  Object operator[](ssize_t index) const { return Object(PySequence_GetItem(object_, index)); }
  Object field(const char* name) const { return Object(PyObject_GetAttrString(object_, name)); }

  template <typename... Arguments>
  Object call(const char* method, const char* format, Arguments... arguments) const {
    return Object(PyObject_CallMethod(object_, method, format, arguments...));
  }

  double number() const { return PyFloat_AsDouble(object_); }
  void* address() const { return PyLong_AsVoidPtr(object_); }
  std::string text() const {
    const char* characters = PyUnicode_AsUTF8AndSize(object_, nullptr);
    if (!characters) rethrow();
    return characters;
  }
  std::vector<double> numbers() const {
    char* bytes;
    ssize_t size;
    if (PyBytes_AsStringAndSize(object_, &bytes, &size)) rethrow();
    auto* first = reinterpret_cast<const double*>(bytes);
    return std::vector<double>(first, first + size / sizeof(double));
  }

 private:
  PyObject* object_;
};

inline Object import_module(const char* name) { return Object(PyImport_ImportModule(name)); }

}  // namespace python
