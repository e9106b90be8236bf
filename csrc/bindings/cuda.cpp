// Compiled only where the CUDA kernels are.
#include "bindings/arguments.h"
#include "bindings/hooks.h"
#include "bindings/series.h"
#include "cuda/api.h"

namespace ttcg {
namespace {

Queue read_queue(py::handle tuple) {
  Fields fields(tuple);
  const int device = fields.next<int>();
  return {device, fields.address()};
}

void require_rows(const Matrix& matrix) {
  require(matrix.format != Matrix::csr || !matrix.transposed,
          "the CUDA kernels take the transpose of a sparse matrix as a pattern of its own");
}

void solve(py::handle queue, py::handle problem, const py::list& matrices, py::handle hooks,
           bool by_blocks, bool distributed, bool dense_by_hooks) {
  PythonHooks python(hooks);
  CudaCall call{};
  call.matrices = read_matrices(matrices);
  call.problem = read_problem(problem, call.matrices);
  call.queue = read_queue(queue);
  call.hooks = &python;
  call.distributed = distributed;
  call.dense_by_hooks = dense_by_hooks;
  call.check_signals = check_signals;
  for (const Matrix& matrix : call.matrices) require_rows(matrix);
  require(!by_blocks || !call.calls_back(), "a solve in one launch cannot call back");

  const py::gil_scoped_release released;
  by_blocks ? solve_by_blocks(call) : solve_by_grid(call);
}

void sparse(py::handle queue, py::handle arguments, Address malformed) {
  const SparseCall call = read_sparse_call(arguments);
  const Queue where = read_queue(queue);
  require_rows(call.matrix);
  require(malformed, "there is no room to report a malformed index");
  const py::gil_scoped_release released;
  launch_sparse(call, where, pointer<bool>(malformed));
}

void series_recurrence(py::handle queue, int kind, int dtype, Index terms, Index size, Address a,
                       Address b, Address y, Address z, double parameter) {
  const SeriesCall call = series_call(kind, dtype, terms, size, a, b, y, z, parameter);
  const Queue where = read_queue(queue);
  const py::gil_scoped_release released;
  launch_series(call, where);
}

const Binding binding([](py::module_& parent) {
  py::module_ module = parent.def_submodule("cuda");
  module.attr("built_with") = TTCG_CUDA_BUILD;
  module.def("solve", solve);
  module.def("sparse", sparse);
  module.def("series_recurrence", series_recurrence);
});

}  // namespace
}  // namespace ttcg
