// The sparse operations that autograd needs around a solve, as plain data.
#pragma once

#include "core/problem.h"

namespace ttcg {

// Dense operands are contiguous, with the axes (batch, row, column).
struct SparseCall {
  enum Kind : int {
    product,  // out = matrix x
    outer,    // out = y x^H on the matrix's pattern, with the axes (batch, entry)
  };

  Kind kind;
  DType dtype;
  Matrix matrix;
  Index rows, columns;  // of the stored matrix
  Index batch, width;   // of the dense operands
  const void *x, *y;
  void* out;
};

}  // namespace ttcg
