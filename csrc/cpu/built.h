// What the compiled preconditioners share. Each is M = S C S, with S diagonal and C real symmetric.
// One that was built for complex matrices acts on the real and imaginary parts in turn, as a real
// vector of twice the length.
#pragma once

#include <memory>
#include <vector>

#include "cpu/solve.h"

namespace ttcg {

struct Scaling {
  DType dtype;  // of the vectors
  Index n;
  Index size;                  // of C: n, or 2 n if it was built for complex matrices
  const double* factors;       // S, with the axes (entry, size); must outlive the preconditioner
  std::vector<Index> entries;  // for each of the problem's matrices, the entry that serves it
};

// C = I - W^T W, with W's axes (entry, rank, size). W must outlive the preconditioner.
template <Isa>
std::unique_ptr<Preconditioner> make_lowrank(const Scaling& scaling, const double* basis,
                                             Index rank);

}  // namespace ttcg
