// Reads the arguments of a native call, which Python passes by name.
#pragma once

#include <initializer_list>
#include <string>
#include <unordered_map>

#include "bindings/bindings.h"
#include "core/problem.h"

namespace ttcg {

// An argument that is left out, or None, is zero, false or null.
class Arguments {
 public:
  explicit Arguments(py::handle dict) : dict_(dict) {
    require(PyDict_Check(dict.ptr()), "a native call takes its arguments by name");
  }

  // Null if it is left out.
  py::handle find(const char* name) const {
    PyObject* value = PyDict_GetItem(dict_.ptr(), interned(name));
    return value == Py_None ? nullptr : value;
  }

  template <class T>
  T get(const char* name) const {
    const py::handle value = find(name);
    return value ? value.cast<T>() : T{};
  }

  Index size(const char* name, Index limit = Index(1) << 48) const {
    const Index value = get<Index>(name);
    if (value >= 0 && value <= limit) return value;
    throw std::invalid_argument(std::string(name) + " must be between 0 and " +
                                std::to_string(limit) + "; got " + std::to_string(value));
  }

  // The memory of a tensor, whose length Python has checked.
  template <class T = void>
  T* array(const char* name) const {
    const py::handle tensor = find(name);
    if (!tensor) return nullptr;
    PyObject* address = PyObject_CallMethodNoArgs(tensor.ptr(), interned("data_ptr"));
    if (!address) throw py::error_already_set();
    return pointer<T>(py::reinterpret_steal<py::object>(address).cast<Address>());
  }

  // `words` are the names of the enumeration's values, in order.
  template <class Enumeration>
  Enumeration choice(const char* name, std::initializer_list<const char*> words) const {
    const std::string given = get<std::string>(name);
    for (const char* const& word : words) {
      if (given == word) return Enumeration(&word - words.begin());
    }
    throw std::invalid_argument(std::string("unknown ") + name + " " + given);
  }

  DType dtype() const { return to_dtype(get<int>("dtype")); }

  int threads() const {
    const int threads = int(size("threads", 1 << 16));
    require(threads >= 1, "threads must be positive");
    return threads;
  }

 private:
  // Making a Python string for each name would be most of a tiny solve. Names are literals, so
  // their addresses tell them apart; the GIL guards the table.
  static PyObject* interned(const char* name) {
    static std::unordered_map<const char*, PyObject*> strings;
    PyObject*& found = strings[name];
    if (!found && !(found = PyUnicode_InternFromString(name))) throw py::error_already_set();
    return found;
  }

  py::handle dict_;
};

inline Matrix read_matrix(py::handle dict) {
  const Arguments given(dict);
  Matrix matrix{};
  matrix.format = given.choice<Matrix::Format>("format", {"zero", "dense", "csr", "external"});
  matrix.transposed = given.get<bool>("transposed");
  matrix.conjugated = given.get<bool>("conjugated");
  matrix.values = given.array("values");
  matrix.batch_stride = given.size("batch_stride");
  if (matrix.format != Matrix::csr) return matrix;
  matrix.wide_indices = given.get<bool>("wide_indices");
  matrix.crow = given.array("crow");
  matrix.col = given.array("col");
  matrix.nnz = given.size("nnz");
  return matrix;
}

}  // namespace ttcg
