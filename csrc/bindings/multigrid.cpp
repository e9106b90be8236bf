// Multigrid's set-up and cycle, for torch_ttcg/_preconditioners/multigrid.
#include "cpu/preconditioners/multigrid/multigrid.h"

#include <pybind11/numpy.h>

#include <array>

#include "bindings/scaling.h"

namespace ttcg {
namespace {

using Shapes = std::vector<std::array<Index, 3>>;

std::unique_ptr<Hierarchy> begin(const py::kwargs& keywords) {
  const Arguments given(keywords);
  const Index n = given.size("n"), block_size = given.size("block_size");
  const Index candidate_count = given.size("candidate_count");
  const double* candidates = given.array<double>("candidates");
  const MultigridSetUp call{given.dtype(),
                            read_matrix(given.get<py::dict>("matrix")),
                            n,
                            block_size,
                            candidate_count,
                            candidates,
                            given.array<double>("factors"),
                            given.threads()};
  require(n < (1 << 30), "multigrid needs n less than 2^30");
  require(call.matrix.format == Matrix::csr, "multigrid needs a sparse matrix");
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

std::unique_ptr<Preconditioner> multigrid(const py::kwargs& keywords) {
  constexpr Index kLargest = (Index(1) << 31) - 1;
  constexpr const char* kMalformed = "the multigrid levels are malformed: build them again";
  const Arguments given(keywords);
  const auto depths = given.get<std::vector<Index>>("depths");
  const auto shapes = given.get<Shapes>("shapes");
  const Scaling scaling = read_scaling(given, depths.size());
  const Smoother smoother{given.get<float>("constant"), given.get<float>("linear")};
  const int threads = given.threads();
  Index index_count = given.size("index_count"), value_count = given.size("value_count");
  PackedLevels levels{
      depths, {}, given.array<std::int32_t>("indices"), given.array<float>("values")};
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
  const py::gil_scoped_release released;
  return dispatch(
      [&](auto isa) { return make_multigrid<isa()>(scaling, levels, smoother, threads); });
}

const Binding binding([](py::module_& module) {
  py::class_<Hierarchy>(module, "Hierarchy")
      .def("last_level", last_level)
      .def("coarsen", coarsen)
      .def("shapes", shapes_of)
      .def("copy_to", [](const Hierarchy& hierarchy, Address indices, Address values) {
        hierarchy.copy_to(pointer<std::int32_t>(indices), pointer<float>(values));
      });
  module.def("multigrid", multigrid);
  module.def("begin_hierarchy", begin);
});

}  // namespace
}  // namespace ttcg
