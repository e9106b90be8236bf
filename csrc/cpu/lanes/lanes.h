// Solves a batch of small matrices by Cholesky factors, with a matrix in each lane of the vector
// registers. A group is factored, solved for every order and checked while it is in the cache.
//
// With an exact factor, CG's first iterate is the direct solution, so no direction is needed. The
// driver's own rules judge its true residual and any corrections. Whatever they do not accept is
// reported as ill-conditioned, and is left to the driver, which finds the cause.
#pragma once

#include "cpu/solve.h"
#include "cpu/symbolic/structure.h"

namespace ttcg {

// `structure` is null for a dense A0. For a sparse one it counts a complex unknown once.
template <Isa>
void solve_in_lanes(const CpuCall& call, const symbolic::Structure* structure);

}  // namespace ttcg
