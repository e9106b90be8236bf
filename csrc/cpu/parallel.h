// Threads and memory for the CPU kernels.
#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <memory>
#include <new>

#include "core/config.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Range {
  Index begin, end;
};

// One of `parts` nearly equal shares of [0, size), which start at multiples of `step`.
inline Range share(Index size, Index part, Index parts, Index step = 1) {
  if (parts == 1) return {0, size};
  const Index each = round_up(divide_up(size, parts), step);
  return {lesser(size, part * each), lesser(size, (part + 1) * each)};
}

// Calls task(0) to task(tasks - 1), which must not throw. One thread never touches OpenMP, whose
// pool does not survive a fork.
template <class Task>
inline void parallel_for(Index tasks, int threads, const Task& task) {
  if (threads == 1) {
    for (Index i = 0; i < tasks; ++i) task(i);
    return;
  }
#pragma omp parallel for schedule(static) num_threads(threads)
  for (Index i = 0; i < tasks; ++i) task(i);
}

// An aligned array that is not initialised, so that pages nobody touches cost nothing.
template <class T>
class Buffer {
 public:
  Buffer() = default;

  explicit Buffer(Index count) {
    constexpr Index kHugePage = 1 << 21;
    static const double memory = double(sysconf(_SC_PHYS_PAGES)) * double(sysconf(_SC_PAGESIZE));
    // The system may promise more than it has, and kill the process later.
    if (double(count) * sizeof(T) > memory) throw std::bad_alloc();
    const Index bytes = greater<Index>(1, count * sizeof(T));
    const Index alignment = bytes >= 2 * kHugePage ? kHugePage : 64;
    data_.reset(static_cast<T*>(std::aligned_alloc(alignment, round_up(bytes, alignment))));
    if (!data_) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (alignment == kHugePage) madvise(data_.get(), round_up(bytes, alignment), MADV_HUGEPAGE);
#endif
  }

  T* get() const { return data_.get(); }
  T& operator[](Index i) const { return data_.get()[i]; }

 private:
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
