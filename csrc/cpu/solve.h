// The CPU solver's entry point.
#pragma once

#include <vector>

#include "core/hooks.h"
#include "cpu/isa.h"

namespace ttcg {

// A compiled preconditioner. Several threads may apply one at a time, each with its own scratch.
struct Preconditioner {
  virtual ~Preconditioner() = default;

  virtual bool fits(const Problem& problem) const = 0;
  virtual Index scratch_bytes(int threads) const = 0;
  // out = M in, for one vector of batch entry `matrix`. Writes n entries, and must not throw.
  virtual void apply(Index matrix, const void* in, void* out, void* scratch, int threads) const = 0;
};

struct CpuCall {
  Problem problem;
  std::vector<Matrix> matrices;
  int threads;
  const Preconditioner* preconditioner;  // if null, a general one is the hooks'
  Hooks* hooks;                          // if not null, all systems run in step
  bool distributed;
  void (*check_signals)();  // throws on Ctrl-C; only for the calling thread
};

template <Isa>
void solve_on_cpu(const CpuCall& call);

}  // namespace ttcg
