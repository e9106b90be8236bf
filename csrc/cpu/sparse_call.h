// The entry point of the CPU's sparse product and of the gradient on a pattern.
#pragma once

#include "core/sparse_call.h"
#include "cpu/isa.h"

namespace ttcg {

template <Isa>
void run_sparse(const SparseCall& call, int threads);

}  // namespace ttcg
