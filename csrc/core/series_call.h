// One call of an elementwise recurrence on truncated power series.
#pragma once

#include "core/config.h"

namespace ttcg {

// A prime is d/dt. From `chain` on, the caller fills in coefficient 0 of y and of z.
enum class Recurrence : int {
  leading,   // y, of one term only, is the first coefficient of a that is not zero
  product,   // y = a b
  quotient,  // y = a / b
  chain,     // y' = b a'; b may be y itself, which gives exp
  power,     // a y' = parameter y a'
  sine,      // y' = z a' and z' = parameter y a'
  tangent,   // y' = z a' and z' = parameter (y^2)'
};

TTCG_HD constexpr bool reads_b(Recurrence kind) {
  return kind >= Recurrence::product && kind <= Recurrence::chain;
}
TTCG_HD constexpr bool writes_z(Recurrence kind) { return kind >= Recurrence::sine; }

// Every array is contiguous, of shape (terms, size). The elements are independent of each other.
struct SeriesCall {
  Recurrence kind;
  DType dtype;
  Index terms;
  Index size;
  const void* a;
  const void* b;
  void* y;
  void* z;
  double parameter;
};

}  // namespace ttcg
