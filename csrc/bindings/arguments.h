// Reads the solver's and the sparse kernels' arguments, for the CPU and CUDA alike. They come as
// the named tuples of torch_ttcg/_ops/arguments.py.
#pragma once

#include "bindings/bindings.h"
#include "core/sparse_call.h"

namespace ttcg {

// Takes the fields of a tuple in turn.
class Fields {
 public:
  explicit Fields(py::handle fields) : fields_(fields.cast<py::tuple>()) {}

  template <class T>
  T next() {
    return fields_[position_++].cast<T>();
  }

  void* address() { return pointer(next<Address>()); }

  Index size(const char* complaint, Index limit = Index(1) << 48) {
    const Index value = next<Index>();
    require(value >= 0 && value <= limit, complaint);
    return value;
  }

  template <class Enumeration>
  Enumeration choice(Enumeration last) {
    return Enumeration(size("unknown option code", Index(last)));
  }

 private:
  py::tuple fields_;
  std::size_t position_ = 0;
};

inline Matrix read_matrix(py::handle tuple) {
  Fields fields(tuple);
  Matrix matrix{};
  matrix.format = fields.choice(Matrix::external);
  matrix.transposed = fields.next<bool>();
  matrix.conjugated = fields.next<bool>();
  matrix.wide_indices = fields.next<bool>();
  matrix.values = fields.address();
  matrix.batch_stride = fields.size("negative batch stride");
  matrix.crow = fields.address();
  matrix.col = fields.address();
  matrix.nnz = fields.size("negative number of entries");
  return matrix;
}

inline std::vector<Matrix> read_matrices(const py::list& tuples) {
  std::vector<Matrix> matrices;
  for (py::handle tuple : tuples) matrices.push_back(read_matrix(tuple));
  require(!matrices.empty() && matrices[0].format != Matrix::zero, "A has no constant term");
  return matrices;
}

inline Problem read_problem(py::handle tuple, const std::vector<Matrix>& matrices) {
  constexpr Index kMostRows = (Index(1) << 31) - 1, kHighestOrder = 1000;
  Fields fields(tuple);
  Problem problem{};
  problem.dtype = to_dtype(fields.next<int>());
  problem.n = fields.size("n must be less than 2^31", kMostRows);
  problem.global_n = fields.size("the global size is out of range");
  problem.matrices = fields.size("the batch size is out of range");
  problem.columns = fields.size("the number of columns is out of range");
  problem.order = int(fields.size("order must be between 0 and 1000", kHighestOrder));
  problem.matrix_terms = int(lesser<Index>(matrices.size(), problem.order + 1));
  problem.rhs_terms = int(fields.size("b has more coefficients than the order", problem.order + 1));
  problem.guess_terms =
      int(fields.size("x0 has more coefficients than the order", problem.order + 1));
  problem.method = fields.choice(Method::ttcg);
  problem.preconditioning = fields.choice(Preconditioning::general);
  problem.rtol = fields.next<double>();
  problem.atol = fields.next<double>();
  problem.maxiter = fields.size("maxiter must not be negative", Index(1) << 62);
  problem.store_bytes = fields.size("the store's size is out of range", Index(1) << 33);
  problem.observed = fields.next<bool>();
  problem.rhs = fields.address();
  problem.guess = fields.address();
  problem.diagonal = fields.address();
  problem.diagonal_stride = fields.size("negative diagonal stride");
  problem.solution = fields.address();
  problem.report = static_cast<Index*>(fields.address());
  problem.residual = fields.address();
  problem.orthogonality = static_cast<double*>(fields.address());
  problem.trace = static_cast<double*>(fields.address());
  problem.trace_length = fields.size("negative trace length");
  problem.first_row = fields.size("the first row is out of range", problem.global_n);
  require(problem.matrices > 0 && problem.columns > 0 &&
              problem.global_n >= greater<Index>(problem.n, 1),
          "there is nothing to solve");
  require(!problem.observed || problem.orthogonality, "a callback needs room for its state");
  return problem;
}

inline SparseCall read_sparse_call(py::handle tuple) {
  Fields fields(tuple);
  SparseCall call{};
  call.kind = fields.choice(SparseCall::outer);
  call.dtype = to_dtype(fields.next<int>());
  call.matrix = read_matrix(fields.next<py::object>());
  call.rows = fields.size("the number of rows is out of range");
  call.columns = fields.size("the number of columns is out of range");
  call.batch = fields.size("the batch size is out of range");
  call.width = fields.size("the number of columns is out of range");
  call.x = fields.address();
  call.y = fields.address();
  call.out = fields.address();
  return call;
}

}  // namespace ttcg
