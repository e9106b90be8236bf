#include "cpu/solve.h"

#include "bindings/arguments.h"
#include "bindings/hooks.h"
#include "cpu/sparse_call.h"

namespace ttcg {
namespace {

// Returns the worst status.
Index solve(py::handle problem, const py::list& matrices, const Preconditioner* preconditioner,
            py::handle hooks, bool distributed, int threads) {
  PythonHooks python(hooks);
  CpuCall call{};
  call.matrices = read_matrices(matrices);
  call.problem = read_problem(problem, call.matrices);
  call.threads = threads;
  call.preconditioner = preconditioner;
  call.hooks = hooks.is_none() ? nullptr : &python;
  call.distributed = distributed;
  call.check_signals = check_signals;

  const bool general = call.problem.preconditioning == Preconditioning::general;
  bool calls_back = distributed || call.problem.observed || (general && !preconditioner);
  for (const Matrix& matrix : call.matrices) calls_back |= matrix.format == Matrix::external;
  require(call.hooks || !calls_back, "this solve needs hooks");
  require(threads >= 1, "threads must be positive");
  require(!preconditioner || preconditioner->fits(call.problem),
          "the preconditioner was built for another size, batch or dtype");

  const py::gil_scoped_release released;
  dispatch([&](auto isa) { solve_on_cpu<isa()>(call); });
  const Index* status = call.problem.report + kStatus * call.problem.systems();
  return *std::max_element(status, status + call.problem.systems());
}

void sparse(py::handle arguments, int threads) {
  const SparseCall call = read_sparse_call(arguments);
  require(threads >= 1, "threads must be positive");
  const py::gil_scoped_release released;
  dispatch([&](auto isa) { run_sparse<isa()>(call, threads); });
}

const Binding binding([](py::module_& module) {
  py::class_<Preconditioner>(module, "Preconditioner");
  module.def("solve", solve);
  module.def("sparse", sparse);
});

}  // namespace
}  // namespace ttcg
