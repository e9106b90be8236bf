// A call to the solver, as plain data. torch_ttcg/_ops mirrors the enumerations.
#pragma once

#include "core/config.h"

namespace ttcg {

enum class Method : int { sequential, recycle, ttcg };

// In rising severity: a system reports the worst thing that happened to it.
enum class Status : int {
  converged,
  rounding_limited,
  low_accuracy,
  stopped,
  maxiter,
  ill_conditioned,
  bad_preconditioner,
  not_positive_definite,
  not_symmetric,
  non_finite,
  bad_index,
};

// What a callback asks for.
enum class Action : int { proceed, stop, jump, restart, full_restart };

enum class Preconditioning : int {
  none,
  jacobi,    // by the diagonal of a stored A0
  diagonal,  // by Problem::diagonal
  general,   // by the team's `precondition`
};

// The rows of Problem::report.
enum Report : int { kStatus, kIterations, kProducts, kStatusOrder, kReportRows };

// One coefficient of A(t), for every batch entry.
struct Matrix {
  enum Format : int { zero, dense, csr, external };

  Format format;
  bool transposed, conjugated;  // the operator, relative to what is stored
  bool wide_indices;            // int64, not int32
  const void* values;           // dense: row-major
  Index batch_stride;           // in scalars; 0 if all batch entries share the values
  const void *crow, *col;
  Index nnz;
};

// System number `matrix * columns + column` is one column of one batch entry. Series of vectors are
// contiguous, with the axes (order, system, row).
struct Problem {
  DType dtype;
  Index n;
  Index global_n;   // differs from n where this process holds only some of the rows
  Index first_row;  // of those, in the whole system
  Index matrices, columns;
  int order;
  int matrix_terms, rhs_terms, guess_terms;  // coefficients past these are zero

  Method method;
  Preconditioning preconditioning;
  double rtol, atol;
  Index maxiter;
  Index store_bytes;  // the cap on the directions that a team keeps for `recycle`
  bool observed;      // whether there is a callback

  const void *rhs, *guess;
  const void* diagonal;  // real, with the axes (matrix, row)
  Index diagonal_stride;

  void* solution;
  Index* report;          // (kReportRows, system)
  void* residual;         // real, (order, system)
  double* orthogonality;  // (system), for the callback of `ttcg`
  double* trace;          // (system, trace_length, 2): alpha and beta of the first CG run
  Index trace_length;

  TTCG_HD Index systems() const { return matrices * columns; }
  TTCG_HD int parts() const { return is_complex(dtype) ? 2 : 1; }
};

}  // namespace ttcg
