// Takes the solver's vectors to a preconditioner's own precision and scale, and back.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>

#include "cpu/pack.h"
#include "cpu/parallel.h"
#include "cpu/preconditioners/preconditioner.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Less work than this, in multiplications, does not repay waking the other threads.
inline constexpr Index kThreadedWork = 20'000;

// Calls task(range) on shares of [0, size), which start at whole cache lines.
template <class Task>
void each_range(Index size, Index work, int threads, const Task& task) {
  const int parts = work < kThreadedWork ? 1 : threads;
  parallel_for(parts, parts, [&](Index part) { task(share(size, part, parts, 16)); });
}

template <class Inner>
class ScaledPreconditioner : public Preconditioner {
 public:
  explicit ScaledPreconditioner(const Scaling& scaling) : scaling_(scaling) {}

  bool fits(const Problem& problem) const final { return scaling_.fits(problem); }

  Index scratch_bytes(int, bool) const final {
    return (2 * pitch(size()) + workspace()) * sizeof(Inner);
  }

  void apply(Index matrix, const void* in, void* out, void* scratch, int threads) const final {
    if (is_double(scaling_.dtype)) return apply_as<double>(matrix, in, out, scratch, threads);
    apply_as<float>(matrix, in, out, scratch, threads);
  }

 protected:
  // The room for a vector: whole cache lines, and one more so that vectors do not evict each other.
  static Index pitch(Index size) { return round_up(size, 32) + 16; }
  Index size() const { return scaling_.size; }

  virtual Index workspace() const = 0;
  // y = C x
  virtual void apply_core(Index entry, const Inner* x, Inner* y, Inner* work,
                          int threads) const = 0;

 private:
  template <class Real>
  void apply_as(Index matrix, const void* in, void* out, void* scratch, int threads) const {
    const Real* r = static_cast<const Real*>(in);
    Real* z = static_cast<Real*>(out);
    Inner* work = static_cast<Inner*>(scratch);
    const Index entry = scaling_.entries[matrix];
    if (!is_complex(scaling_.dtype) || size() != scaling_.n) {
      return apply_strided<1>(entry, r, z, work, threads);
    }
    for (int part = 0; part < 2; ++part) apply_strided<2>(entry, r + part, z + part, work, threads);
  }

  template <int Stride, class Real>
  void apply_strided(Index entry, const Real* r, Real* z, Inner* work, int threads) const {
    const double* factors = scaling_.factors + entry * size();
    Inner *x = work, *y = x + pitch(size());
    const double up = sizeof(Inner) < sizeof(double) ? magnitude<Stride>(factors, r, threads) : 1;
    const double down = 1 / up;
    each_range(size(), size(), threads, [=](Range rows) {
      for (Index i = rows.begin; i < rows.end; ++i) x[i] = Inner(factors[i] * r[i * Stride] * down);
    });
    apply_core(entry, x, y, y + pitch(size()), threads);
    each_range(size(), size(), threads, [=](Range rows) {
      for (Index i = rows.begin; i < rows.end; ++i) z[i * Stride] = Real(y[i] * up * factors[i]);
    });
  }

  // A power of two near the largest entry of S r, which may lie outside single precision's range.
  template <int Stride, class Real>
  double magnitude(const double* factors, const Real* r, int threads) const {
    std::atomic<int> exponent{-1000};
    each_range(size(), size(), threads, [&](Range rows) {
      double largest = 0;
#pragma omp simd reduction(max : largest)
      for (Index i = rows.begin; i < rows.end; ++i) {
        largest = greater(largest, std::fabs(factors[i] * r[i * Stride]));
      }
      const int own = lesser(std::ilogb(largest), 1000);
      for (int seen = exponent; seen < own && !exponent.compare_exchange_weak(seen, own);) continue;
    });
    return std::ldexp(1.0, exponent);
  }

  Scaling scaling_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
