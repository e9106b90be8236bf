// Decides how a call's systems are dealt out to threads and to the lanes of vector registers.
#pragma once

#include <memory>

#include "cpu/compact.h"
#include "cpu/solve.h"

namespace ttcg {
inline namespace TTCG_TARGET {

enum class Layout {
  separate,  // each system's vectors are contiguous
  columns,   // interleaved columns of one batch entry
  batch,     // interleaved batch entries on one sparse pattern
};

// A job is as many systems as one team solves in step.
class Plan {
 public:
  Plan(const CpuCall& call, Index width) : problem_(call.problem) {
    const Matrix& a = call.matrices[0];
    const Index n = problem_.n, entries = a.format == Matrix::dense ? n * n : a.nnz;
    cost = problem_.parts() * (entries + 8 * n);
    const bool large = cost >= kSharedWork;
    if (a.format == Matrix::csr) {
      pattern = std::make_unique<CompactPattern>(a, n, large ? call.threads : 1);
      if (!call.hooks && problem_.parts() == 1 && n >= 8 * width) {
        bands = find_bands(*pattern, n, a.nnz);
      }
    }

    units_ = problem_.method == Method::recycle ? problem_.matrices : problem_.systems();
    layout = choose_layout(call, width);
    slots = call.hooks ? units_ : layout == Layout::separate ? 1 : width;
    jobs = layout == Layout::columns ? problem_.matrices * divide_up(problem_.columns, slots)
                                     : divide_up(units_, slots);

    // Whole jobs need no barriers, but a few large ones would leave threads idle.
    const double total = double(cost) * double(units_);
    if (call.hooks) {
      threads_per_team = total >= kSharedWork ? call.threads : 1;
    } else if (large && jobs < 4 * Index(call.threads) && jobs % call.threads != 0) {
      threads_per_team = call.threads;
    } else if (total >= kSharedWork / 16) {
      teams = int(lesser<Index>(call.threads, jobs));
    }
  }

  // The job's systems; for `recycle`, its batch entries.
  Range units_of(Index job) const {
    if (layout != Layout::columns) return {job * slots, lesser(units_, (job + 1) * slots)};
    const Index per_matrix = divide_up(problem_.columns, slots), matrix = job / per_matrix;
    const Index first = matrix * problem_.columns + job % per_matrix * slots;
    return {first, lesser(first + slots, (matrix + 1) * problem_.columns)};
  }

  Layout layout;
  Index slots, jobs;
  Index cost;  // roughly, the multiplications in one iteration of one system
  int teams = 1, threads_per_team = 1;
  std::unique_ptr<CompactPattern> pattern;  // of a sparse A0
  std::vector<Index> bands;                 // not empty if it is multiplied by diagonals

 private:
  // An iteration this long repays the barriers between threads that share its rows.
  static constexpr Index kSharedWork = 60'000;
  // Interleaving multiplies a team's data, which pays only while that stays in the cache.
  static constexpr Index kInterleavedWork = 200'000;

  Layout choose_layout(const CpuCall& call, Index width) const {
    if (call.hooks || problem_.method != Method::sequential) return Layout::separate;
    const bool vectorised = !bands.empty() && problem_.n >= 32 * width;
    if (vectorised || (pattern && call.preconditioner)) return Layout::separate;
    if (2 * problem_.columns >= width && problem_.columns > 1) return Layout::columns;
    const bool enough = 2 * units_ >= width * call.threads && units_ > 1;
    return pattern && enough && cost <= kInterleavedWork ? Layout::batch : Layout::separate;
  }

  const Problem& problem_;
  Index units_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
