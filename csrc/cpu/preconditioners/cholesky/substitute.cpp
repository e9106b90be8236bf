// Applies the inverse of a factored matrix: S L^-T L^-1 S, in the factor's order.
#include <algorithm>
#include <numeric>

#include "cpu/partial.h"
#include "cpu/preconditioners/cholesky/cholesky.h"
#include "cpu/preconditioners/cholesky/panel.h"
#include "cpu/symbolic/schedule.h"

namespace ttcg {
namespace {

using symbolic::Schedule;
using symbolic::Supernode;

constexpr int kLanes = kWidth<double>;

// Going down, a thread may not add to rows above its subtree, which other threads reach too. So
// each but the first has a vector of its own for those, and the top supernodes collect them.
template <class Stored, class Entry>
class Substitution {
  using OwnPanel = Panel<Stored, Entry>;

 public:
  static Index room(const symbolic::Structure& structure, const Schedule& schedule) {
    return schedule.shares.size() * (pitch(structure.size()) + pitch(structure.tallest));
  }

  Substitution(const symbolic::Structure& structure, const Schedule& schedule, const Stored* values,
               Entry* scratch)
      : x(scratch),
        structure_(structure),
        schedule_(schedule),
        values_(values),
        threads_(int(schedule.shares.size())) {}

  Entry* const x;  // solved in place

  void run() const {
    parallel_for(threads_, threads_, [&](Index thread) {
      const FlushSubnormals flush;
      Entry* above = vector_of(thread);
      for (int top : schedule_.top) {
        const Supernode& s = structure_.supernodes[top];
        if (thread) std::fill_n(above + s.first, s.width, Entry{});
      }
      for (const auto [first, root] : schedule_.shares[thread]) {
        const int end = structure_.supernodes[root].first + structure_.supernodes[root].width;
        for (int s = first; s <= root; ++s) down(structure_.supernodes[s], thread, 1, above, end);
      }
    });
    const FlushSubnormals flush;
    for (int top : schedule_.top) {
      const Supernode& s = structure_.supernodes[top];
      for (int thread = 1; thread < threads_; ++thread) {
        for (int i = s.first; i < s.first + s.width; ++i) x[i] += vector_of(thread)[i];
      }
      down(s, 0, threads_for(s), x, 0);
    }
    std::for_each(schedule_.top.rbegin(), schedule_.top.rend(), [&](int top) {
      up(structure_.supernodes[top], 0, threads_for(structure_.supernodes[top]));
    });
    parallel_for(threads_, threads_, [&](Index thread) {
      const FlushSubnormals flush;
      for (const auto [first, root] : schedule_.shares[thread]) {
        for (int s = root; s >= first; --s) up(structure_.supernodes[s], thread, 1);
      }
    });
  }

 private:
  static constexpr Index kBlock = 16 * OwnPanel::kGroup;  // of a triangle, between two barriers

  static Index pitch(Index size) { return round_up(size + 2 * kLanes, 16); }
  Entry* vector_of(Index thread) const { return x + thread * pitch(structure_.size()); }
  Entry* front_of(Index thread) const {
    return vector_of(threads_) + thread * pitch(structure_.tallest);
  }
  int threads_for(const Supernode& s) const {
    return is_shared(s, symbolic::Task::solve) ? threads_ : 1;
  }

  template <class Task>
  static void each_share(Range whole, int threads, const Task& task) {
    if (whole.begin >= whole.end) return;
    parallel_for(threads, threads, [&](Index part) {
      const FlushSubnormals flush;
      const Range own = share(whole.end - whole.begin, part, threads, OwnPanel::kGroup);
      task(Range{whole.begin + own.begin, whole.begin + own.end});
    });
  }

  static TTCG_INLINE void clear(Entry* y, Index count) {
    for (Index i = 0; i < count; i += OwnPanel::kStep) {
      store(reinterpret_cast<double*>(y + i), Pack<double>{});
      asm("");  // or this becomes a call of memset, which is slow to start
    }
  }

  // Rows from `end` on go to `above`.
  TTCG_INLINE void down(const Supernode& s, Index thread, int threads, Entry* above,
                        int end) const {
    const Index width = s.width, height = s.height();
    Entry* y = front_of(thread);
    const OwnPanel panel(values_ + s.values, height, y);
    for (Index i = 0; i < width; i += OwnPanel::kStep) {
      store(reinterpret_cast<double*>(y + i), load(reinterpret_cast<double*>(x + s.first + i)));
    }
    if (threads == 1) {
      clear(y + width, s.below);
      panel.solve_down({0, width}, height);
    } else {
      for (Index first = 0; first < width; first += kBlock) {
        const Range block{first, lesser(width, first + kBlock)};
        panel.solve_down(block, block.end);
        each_share({block.end, width}, threads, [&](Range own) { panel.update_down(block, own); });
      }
      clear(y + width, s.below);
      each_share({width, height}, threads, [&](Range own) { panel.update_down({0, width}, own); });
    }
    copy(y, width, x + s.first);
    const std::int32_t* rows = structure_.rows.data() + s.rows;
    for (int i = 0; i < s.below; ++i) (rows[i] < end ? x : above)[rows[i]] += y[width + i];
  }

  TTCG_INLINE void up(const Supernode& s, Index thread, int threads) const {
    const Index width = s.width, height = s.height();
    Entry* y = front_of(thread);
    const OwnPanel panel(values_ + s.values, height, y);
    const std::int32_t* rows = structure_.rows.data() + s.rows;
    copy(x + s.first, width, y);
    for (int i = 0; i < s.below; ++i) y[width + i] = x[rows[i]];
    clear(y + height, 1);
    if (threads == 1) {
      panel.solve_up({0, width}, height);
    } else {
      each_share({0, width}, threads, [&](Range own) { panel.update_up(own, {width, height}); });
      clear(y + width, 1);
      for (Index first = (width - 1) / kBlock * kBlock; first >= 0; first -= kBlock) {
        const Range block{first, lesser(width, first + kBlock)};
        each_share(block, threads, [&](Range own) { panel.update_up(own, {block.end, width}); });
        panel.solve_up(block, block.end);
      }
    }
    copy(y, width, x + s.first);
  }

  static TTCG_INLINE void copy(const Entry* from, Index count, Entry* to) {
    for (Index i = 0; i < count; ++i) {
      to[i] = from[i];
      asm("");
    }
  }

  const symbolic::Structure& structure_;
  const Schedule& schedule_;
  const Stored* values_;
  const int threads_;
};

class Cholesky final : public Preconditioner {
 public:
  Cholesky(const Scaling& scaling, const Factors& factors, int threads)
      : scaling_(scaling),
        factors_(factors),
        structure_(*factors.structure),
        alone_(make_schedule(structure_, symbolic::Task::solve, 1)),
        shared_(make_schedule(structure_, symbolic::Task::solve, threads)) {}

  bool fits(const Problem& problem) const override { return scaling_.fits(problem); }
  Index work() const override { return 2 * structure_.entries; }
  bool takes_columns() const override { return true; }

  Index scratch_bytes(int threads, bool columns) const override {
    return Substitution<double, double>::room(structure_, schedule(threads)) *
           (columns ? kPackBytes : sizeof(double));
  }

  void apply(Index matrix, const void* in, void* out, void* scratch, int threads) const override {
    apply_as<double>(matrix, in, out, scratch, threads);
  }

  void apply_to_columns(Index matrix, const void* in, void* out, void* scratch,
                        int threads) const override {
    apply_as<Pack<double>>(matrix, in, out, scratch, threads);
  }

 private:
  const Schedule& schedule(int threads) const { return threads == 1 ? alone_ : shared_; }

  template <class Entry>
  void apply_as(Index matrix, const void* in, void* out, void* scratch, int threads) const {
    const Index entry = scaling_.entries[matrix];
    const auto with = [&](const auto* values) {
      using Stored = std::decay_t<decltype(*values)>;
      const Substitution<Stored, Entry> substitution(structure_, schedule(threads),
                                                     values + entry * structure_.storage(),
                                                     static_cast<Entry*>(scratch));
      const int sharing = int(schedule(threads).shares.size());
      if (is_double(scaling_.dtype)) {
        solve(substitution, entry, static_cast<const double*>(in), static_cast<double*>(out),
              sharing);
      } else {
        solve(substitution, entry, static_cast<const float*>(in), static_cast<float*>(out),
              sharing);
      }
    };
    factors_.single ? with(static_cast<const float*>(factors_.values))
                    : with(static_cast<const double*>(factors_.values));
  }

  // A row of the vectors may hold several Entries: the parts of a complex number under a real
  // factor, or the halves of a register of single precision.
  template <class Stored, class Entry, class Real>
  void solve(const Substitution<Stored, Entry>& substitution, Index entry, const Real* in,
             Real* out, int threads) const {
    constexpr int lanes = sizeof(Entry) / sizeof(double);
    const Index size = scaling_.size, parts = is_complex(scaling_.dtype) ? 2 : 1;
    const Index pitch = parts * scaling_.n / size * (lanes == 1 ? 1 : kWidth<Real>);
    const double* scales = scaling_.factors + entry * size;
    const std::int32_t *order = structure_.order.data(), *position = structure_.position.data();
    double* x = reinterpret_cast<double*>(substitution.x);
    const auto each_row = [&](const auto& task) {
      parallel_for(threads, size * lanes < kLeastShared ? 1 : threads, [&](Index part) {
        const Range rows = share(size, part, threads, 16);
        for (Index row = rows.begin; row < rows.end; ++row) task(row);
      });
    };
    std::fill_n(x + size * lanes, kLanes, 0.0);
    for (Index offset = 0; offset < pitch; offset += lanes) {
      each_row([=](Index i) {
        const Real* from = in + order[i] * pitch + offset;
        for (int k = 0; k < lanes; ++k) x[i * lanes + k] = scales[order[i]] * from[k];
      });
      substitution.run();
      each_row([=](Index row) {
        const double* from = x + Index(position[row]) * lanes;
        for (int k = 0; k < lanes; ++k) out[row * pitch + offset + k] = Real(scales[row] * from[k]);
      });
    }
  }

  static constexpr Index kLeastShared = 8192;  // numbers to copy

  const Scaling scaling_;
  const Factors factors_;
  const symbolic::Structure& structure_;
  const Schedule alone_, shared_;
};

}  // namespace

template <>
std::unique_ptr<Preconditioner> make_cholesky<Isa::TTCG_TARGET>(const Scaling& scaling,
                                                                const Factors& factors,
                                                                int threads) {
  return std::make_unique<Cholesky>(scaling, factors, threads);
}

template <>
void solve_with_factors<Isa::TTCG_TARGET>(const Factors& factors, const double* x, double* out,
                                          Index columns, int threads) {
  const Index size = factors.structure->size(), lanes = columns == 1 ? 1 : kLanes;
  const std::vector<double> ones(factors.count * size, 1.0);
  Scaling unscaled{DType::float64, size, size, ones.data(), std::vector<Index>(factors.count)};
  std::iota(unscaled.entries.begin(), unscaled.entries.end(), 0);
  const Cholesky inverse(unscaled, factors, threads);
  const Buffer<char> scratch(inverse.scratch_bytes(threads, lanes > 1));
  std::vector<double> block(size * lanes);
  const auto apply = lanes > 1 ? &Cholesky::apply_to_columns : &Cholesky::apply;
  for (Index matrix = 0; matrix < factors.count; ++matrix) {
    for (Index first = 0; first < columns; first += lanes) {
      const Index start = matrix * size * columns + first, count = lesser(lanes, columns - first);
      for (Index i = 0; i < size; ++i)
        std::copy_n(x + start + i * columns, count, &block[i * lanes]);
      (inverse.*apply)(matrix, block.data(), block.data(), scratch.get(), threads);
      for (Index i = 0; i < size; ++i)
        std::copy_n(&block[i * lanes], count, out + start + i * columns);
    }
  }
}

}  // namespace ttcg
