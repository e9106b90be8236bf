// The dense kernels of the factorisation: eliminates the columns of one supernode.
#pragma once

#include <atomic>
#include <cmath>
#include <limits>

#include "cpu/interrupt.h"
#include "cpu/parallel.h"
#include "cpu/partial.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Calls task(0) to task(tasks - 1) in about that order, on whichever thread is free.
template <class Task>
TTCG_INLINE void each_task(Index tasks, int threads, const Task& task) {
  if (threads == 1 || tasks == 1) {
    for (Index i = 0; i < tasks; ++i) task(i);
    return;
  }
  std::atomic<Index> next{0};
  parallel_for(threads, threads, [&](Index) {
    const FlushSubnormals flush;
    for (Index i; (i = next++) < tasks;) task(i);
  });
}

// Turns a panel [A11; A21] into [L11; L21], and writes the lower triangle of -L21 L21^T to
// `update`, which may be null if the panel is a single block wide.
//
// It takes a block of columns at a time. The block's finished rows are also packed, in tiles whose
// columns are contiguous, and all products read those. A product keeps a tile's rows of a strip of
// columns in registers.
template <class Real>
class Front {
  static constexpr int kLanes = kWidth<Real>, kMostPacks = 3, kTile = kMostPacks * kLanes;
  static constexpr int kStrip = kPackBytes == 64 ? 8 : lesser(kLanes, 4);
  static constexpr int kBlock = 192;
  static_assert(kBlock % kTile == 0);

 public:
  // For the packed tiles of any panel up to this height.
  static Index room(Index height) { return (height + 2 * kTile) * lesser<Index>(height, kBlock); }

  Front(Real* panel, int width, int below, Real* update, Real* packed, Real least_pivot)
      : panel_(panel),
        update_(update),
        packed_(packed),
        width_(width),
        below_(below),
        height_(width + below),
        least_pivot_(least_pivot) {}

  // Returns false, and stops early, at a pivot that is too small.
  bool eliminate(int threads, Interrupt& interrupt) {
    for (start_ = 0; start_ < width_; start_ += kBlock) {
      depth_ = lesser(kBlock, width_ - start_);
      upper_tiles_ = int(divide_up(width_ - start_, kTile));
      const int diagonal_tiles = int(divide_up(depth_, kTile));
      const int tiles = upper_tiles_ + int(divide_up(below_, kTile)), rest = tiles - diagonal_tiles;
      for (int tile = 0; tile < diagonal_tiles; ++tile) finish_tile(tile);
      if (broken_) return false;

      // A group of tiles stays in the second-level cache while the strips go by.
      const int group = threads == 1 ? 8 : greater(1, lesser(8, rest / (4 * threads)));
      const int groups = int(divide_up(rest, group));
      const auto each_group = [&](const auto& task) {
        each_task(groups, threads, [&](Index i) {
          const int end = tiles - int(i) * group;
          task(greater(diagonal_tiles, end - group), end);
        });
      };
      each_group([&](int begin, int end) {
        for (int tile = begin; tile < end; ++tile) finish_tile(tile);
      });
      if (below_ && !update_) return true;
      each_group([&](int begin, int end) {
        for (int tile = diagonal_tiles; tile < end; ++tile) {
          update_columns(tile, greater(begin, tile), end);
        }
      });
      if (depth_ == kBlock) interrupt.poll();
    }
    return true;
  }

 private:
  // The rows of A11 that are left have tiles of their own, and those of A21 follow.
  int first_row(int tile) const {
    return tile < upper_tiles_ ? start_ + tile * kTile : width_ + (tile - upper_tiles_) * kTile;
  }
  int rows_in(int tile) const {
    return lesser(kTile, (tile < upper_tiles_ ? width_ : height_) - first_row(tile));
  }
  Real* packed(int tile) const { return packed_ + Index(tile) * depth_ * kTile; }

  // Calls task(packs, prefix) for so many rows, where `prefix` is for the last register.
  template <class Task>
  static TTCG_INLINE void with_packs(int rows, const Task& task) {
    const Prefix<Real> last((rows - 1) % kLanes + 1);
    if (rows > 2 * kLanes) return task(std::integral_constant<int, 3>{}, last);
    if (rows > kLanes) return task(std::integral_constant<int, 2>{}, last);
    task(std::integral_constant<int, 1>{}, last);
  }

  // sums -= a b^T, over so many packed columns.
  template <int Packs>
  static TTCG_INLINE void subtract_product(Pack<Real> (&sums)[kStrip][Packs], const Real* a,
                                           const Real* b, int depth) {
#pragma GCC unroll 2
    for (const Real* end = a + depth * kTile; a != end; a += kTile, b += kTile) {
      Pack<Real> column[Packs];
#pragma GCC unroll 3
      for (int i = 0; i < Packs; ++i) column[i] = load(a + i * kLanes);
#pragma GCC unroll 8
      for (int j = 0; j < kStrip; ++j) {
#pragma GCC unroll 3
        for (int i = 0; i < Packs; ++i) sums[j][i] -= column[i] * b[j];
      }
    }
  }

  void finish_tile(int tile) {
    const int rows = rows_in(tile), offset = first_row(tile) - start_;
    for (int strip = 0; strip < lesser(depth_, offset + rows); strip += kStrip) {
      const int above = greater(0, strip - offset) / kLanes * kLanes;  // the diagonal
      with_packs(rows - above, [&](auto packs, Prefix<Real> last) {
        finish_strip<packs()>(packed(tile) + above, offset + above, strip, last);
      });
    }
  }

  // The entries of L in some rows of a strip. Rows and strips count from the block's corner.
  template <int Packs>
  __attribute__((noinline)) void finish_strip(Real* own, int row, int strip, Prefix<Real> last) {
    const Real* across = packed(strip / kTile) + strip % kTile;
    const int columns = lesser(kStrip, depth_ - strip);
    const Index pitch = height_;
    Real* corner = panel_ + (start_ + strip) * pitch + start_ + row;
    Pack<Real> sums[kStrip][Packs] = {};
    subtract_product(sums, own, across, strip);
    own += strip * kTile;
    across += strip * kTile;
#pragma GCC unroll 8
    for (int j = 0; j < kStrip; ++j) {
      if (j == columns) break;
      Real* column = corner + j * pitch;
#pragma GCC unroll 3
      for (int i = 0; i < Packs; ++i) {
        sums[j][i] += i == Packs - 1 ? last.load(column + i * kLanes) : load(column + i * kLanes);
#pragma GCC unroll 8
        for (int k = 0; k < j; ++k) sums[j][i] -= sums[k][i] * across[k * kTile + j];
      }
      if (row <= strip) {
        const int lane = strip + j - row;
        store(own + j * kTile, sums[j][0]);
        const Real pivot = own[j * kTile + lane];
        broken_ |= !(pivot > least_pivot_);
        inverse_diagonal_[strip + j] = std::sqrt(pivot) * (1 / pivot);
        sums[j][0] = lane_numbers<Real>() < lane ? Pack<Real>{} : sums[j][0];
      }
      const Real inverse = inverse_diagonal_[strip + j];
#pragma GCC unroll 3
      for (int i = 0; i < Packs; ++i) {
        store(own + j * kTile + i * kLanes, sums[j][i] *= inverse);
        if (i < Packs - 1) store(column + i * kLanes, sums[j][i]);
      }
      last.store(column + (Packs - 1) * kLanes, sums[j][Packs - 1]);
    }
  }

  // Subtracts the block's product from the columns of one tile, in the rows of some others.
  void update_columns(int tile, int begin, int end) const {
    const bool in_panel = tile < upper_tiles_, overwrites = !in_panel && start_ == 0;
    const Index pitch = in_panel ? height_ : below_, skipped = in_panel ? 0 : width_;
    const int columns = rows_in(tile);
    for (int strip = 0; strip < columns; strip += kStrip) {
      Real* column = (in_panel ? panel_ : update_) + (first_row(tile) + strip - skipped) * pitch;
      for (int other = begin; other < end; ++other) {
        const int above = other == tile ? strip / kLanes * kLanes : 0;
        with_packs(rows_in(other) - above, [&](auto packs, Prefix<Real> last) {
          update_strip<packs()>(packed(other) + above, packed(tile) + strip, depth_,
                                column + (first_row(other) + above - skipped), pitch,
                                columns - strip, last, overwrites);
        });
      }
    }
  }

  template <int Packs>
  static __attribute__((noinline)) void update_strip(const Real* a, const Real* b, int depth,
                                                     Real* corner, Index pitch, int columns,
                                                     Prefix<Real> last, bool overwrites) {
    for (int j = 0; j < lesser(columns, +kStrip) && depth >= 32; ++j) {
      for (int i = 0; i <= Packs * kPackBytes; i += 64) {
        __builtin_prefetch(reinterpret_cast<char*>(corner + j * pitch) + i, 1);
      }
    }
    Pack<Real> sums[kStrip][Packs] = {};
    subtract_product(sums, a, b, depth);
#pragma GCC unroll 8
    for (int j = 0; j < kStrip; ++j, corner += pitch) {
      if (j == columns) break;
#pragma GCC unroll 3
      for (int i = 0; i < Packs; ++i) {
        Real* to = corner + i * kLanes;
        if (!overwrites) sums[j][i] += i == Packs - 1 ? last.load(to) : load(to);
        i == Packs - 1 ? last.store(to, sums[j][i]) : store(to, sums[j][i]);
      }
    }
  }

  Real *panel_, *update_, *packed_;
  const int width_, below_, height_;
  const Real least_pivot_;
  int start_ = 0, depth_ = 0;  // the current block of columns
  int upper_tiles_ = 0;
  bool broken_ = false;
  Real inverse_diagonal_[kBlock];
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
