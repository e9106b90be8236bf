// Makes the compiled preconditioners from the tensors of torch_ttcg/_ops/precondition.py.
#include <pybind11/numpy.h>

#include <array>

#include "bindings/arguments.h"
#include "cpu/multigrid.h"

namespace ttcg {
namespace {

Scaling read_scaling(py::handle tuple, Index count) {
  Fields fields(tuple);
  Scaling scaling{};
  scaling.dtype = to_dtype(fields.next<int>());
  scaling.n = fields.size("the preconditioner's size is out of range");
  scaling.size = fields.size("the preconditioner's size is out of range");
  scaling.factors = static_cast<const double*>(fields.address());
  scaling.entries = fields.next<std::vector<Index>>();
  require(scaling.size == scaling.n || (is_complex(scaling.dtype) && scaling.size == 2 * scaling.n),
          "the preconditioner was built for another size or dtype");
  for (Index entry : scaling.entries) {
    require(entry >= 0 && entry < count, "the preconditioner was built for another batch");
  }
  return scaling;
}

std::unique_ptr<Preconditioner> lowrank(py::handle tuple, Index count, Address basis, Index rank) {
  const Scaling scaling = read_scaling(tuple, count);
  require(rank >= 0, "negative rank");
  return dispatch(
      [&](auto isa) { return make_lowrank<isa()>(scaling, pointer<double>(basis), rank); });
}

using Shapes = std::vector<std::array<Index, 3>>;

std::unique_ptr<Hierarchy> begin(int dtype, py::handle matrix, Index n, Index block_size,
                                 Index candidate_count, Address candidates, Address factors,
                                 int threads) {
  const MultigridSetUp call{to_dtype(dtype),
                            read_matrix(matrix),
                            n,
                            block_size,
                            candidate_count,
                            pointer<double>(candidates),
                            pointer<double>(factors),
                            threads};
  require(n >= 0 && n < (1 << 30), "multigrid needs n less than 2^30");
  require(call.matrix.format == Matrix::csr && threads >= 1,
          "multigrid's set-up has a wrong argument");
  require(block_size >= 1 && n * (1 + is_complex(call.dtype)) % block_size == 0,
          "block_size must divide n");
  require(candidate_count >= 1 && (candidates || candidate_count == block_size || !n),
          "multigrid needs a near-null vector");
  const py::gil_scoped_release released;
  return dispatch([&](auto isa) { return begin_hierarchy<isa()>(call); });
}

// The set-up talks to PyAMG, in NumPy's arrays.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class T>
Array<T> to_array(const std::vector<T>& values) {
  return Array<T>(values.size(), values.data());
}

template <class T>
std::vector<T> to_vector(const Array<T>& values) {
  return {values.data(), values.data() + values.size()};
}

py::object last_level(const Hierarchy& hierarchy) {
  const Graph* graph = hierarchy.graph();
  if (!graph) return py::none();
  return py::make_tuple(to_array(graph->crow), to_array(graph->col),
                        to_array(hierarchy.candidates()));
}

void coarsen(Hierarchy& hierarchy, const Array<std::int32_t>& aggregate, const Array<double>& q,
             const Array<double>& r) {
  require(hierarchy.graph() != nullptr, "the hierarchy is complete");
  const Fit fit{to_vector(aggregate), to_vector(q), to_vector(r)};
  const py::gil_scoped_release released;
  hierarchy.coarsen(fit);
}

Shapes shapes_of(const Hierarchy& hierarchy) {
  Shapes shapes;
  for (const auto& [rows, columns, nnz] : hierarchy.shapes())
    shapes.push_back({rows, columns, nnz});
  return shapes;
}

std::unique_ptr<Preconditioner> multigrid(py::handle tuple, const std::vector<Index>& depths,
                                          const Shapes& shapes, Address indices, Index index_count,
                                          Address values, Index value_count, float constant,
                                          float linear, int threads) {
  constexpr Index kLargest = (Index(1) << 31) - 1;
  constexpr const char* kMalformed = "the multigrid levels are malformed: build them again";
  const Scaling scaling = read_scaling(tuple, depths.size());
  PackedLevels levels{depths, {}, pointer<std::int32_t>(indices), pointer<float>(values)};
  Index matrices = 0;
  for (Index depth : depths) {
    require(depth >= 0 && depth <= kDeepest, kMalformed);
    matrices += 3 * depth;
  }
  for (const auto& shape : shapes) {
    for (Index size : shape) require(size >= 0 && size <= kLargest, kMalformed);
    const SparseShape& own = levels.shapes.emplace_back(SparseShape{shape[0], shape[1], shape[2]});
    index_count -= own.rows + 1 + own.nnz;
    value_count -= own.nnz;
  }
  require(matrices == Index(shapes.size()) && index_count == 0 && value_count == 0, kMalformed);
  require(threads >= 1, "threads must be positive");
  const py::gil_scoped_release released;
  return dispatch([&](auto isa) {
    return make_multigrid<isa()>(scaling, levels, {constant, linear}, threads);
  });
}

const Binding binding([](py::module_& module) {
  py::class_<Hierarchy>(module, "Hierarchy")
      .def("last_level", last_level)
      .def("coarsen", coarsen)
      .def("shapes", shapes_of)
      .def("copy_to", [](const Hierarchy& hierarchy, Address indices, Address values) {
        hierarchy.copy_to(pointer<std::int32_t>(indices), pointer<float>(values));
      });
  module.def("lowrank", lowrank);
  module.def("multigrid", multigrid);
  module.def("begin_hierarchy", begin);
});

}  // namespace
}  // namespace ttcg
