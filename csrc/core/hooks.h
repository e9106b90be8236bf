// What a solve that is driven from the host may ask of its caller.
#pragma once

#include "core/problem.h"

namespace ttcg {

// A vector that is handed over has the axes (slot, row), and `rows` reals from one slot to the
// next. It lies in memory from `allocate`. Any of these may throw.
struct Hooks {
  virtual ~Hooks() = default;

  virtual void* allocate(Index bytes) = 0;
  // For a coefficient in the `external` format. If `symmetric`, its adjoint would do as well.
  virtual void multiply(int term, bool symmetric, const void* in, void* out, Index rows,
                        bool add) = 0;
  virtual void precondition(const void* in, void* out, Index rows) = 0;
  virtual Action observe(int order) = 0;
  // Replaces each number by its sum over the processes that share the rows.
  virtual void reduce(double* sums, Index count) = 0;
};

}  // namespace ttcg
