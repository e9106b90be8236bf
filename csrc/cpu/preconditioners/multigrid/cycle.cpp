// Multigrid's V-cycle, in single precision. One polynomial smooths before and after the coarse
// correction, which makes the cycle symmetric, and needs only products, which threads can share.
#include <optional>

#include "cpu/operators/compact.h"
#include "cpu/preconditioners/multigrid/multigrid.h"
#include "cpu/preconditioners/scaled.h"

namespace ttcg {
namespace {

void require_intact(bool intact) {
  if (!intact) throw std::invalid_argument("the multigrid levels are malformed: build them again");
}

// One of the packed matrices.
struct View {
  SparseShape shape;
  const std::int32_t *crow, *col;
  const float* values;
};

// Slices of rows, padded to one length and interleaved, so that short rows cost no branches.
class SlicedMatrix {
 public:
  SlicedMatrix(const View& csr, int threads) : starts_{0} {
    const Index rows = csr.shape.rows, slices = divide_up(rows, kHeight);
    require_intact(csr.crow[0] == 0 && csr.crow[rows] == csr.shape.nnz);
    for (Index first = 0; first < rows; first += kHeight) {
      Index longest = 0;
      for (Index row = first; row < lesser(rows, first + kHeight); ++row) {
        require_intact(csr.crow[row] <= csr.crow[row + 1]);
        longest = greater<Index>(longest, csr.crow[row + 1] - csr.crow[row]);
      }
      starts_.push_back(starts_.back() + longest * kHeight);
    }
    col_ = Buffer<std::uint32_t>(work());
    values_ = Buffer<float>(work());
    std::atomic<bool> in_range{true};
    each_range(slices, work(), threads, [&](Range own) {
      for (Index slice = own.begin; slice < own.end; ++slice) {
        if (!fill(csr, slice)) in_range = false;
      }
    });
    require_intact(in_range);
  }

  Index work() const { return starts_.back(); }

  // Calls use(row, value) for each row. The last slice runs on past the last row, with zeros.
  template <class Use>
  TTCG_INLINE void for_each_product(const float* x, Range rows, const Use& use) const {
    const std::uint32_t* col = col_.get();
    const float* values = values_.get();
    for (Index row = rows.begin; row < rows.end; row += kHeight) {
      Slice sums{};
      for (Index at = starts_[row / kHeight], end = starts_[row / kHeight + 1]; at < end;
           at += kHeight) {
        const std::uint32_t* j = col + at;
        sums += *reinterpret_cast<const Slice*>(values + at) *
                Slice{x[j[0]], x[j[1]], x[j[2]], x[j[3]]};
      }
      use(row, sums);
    }
  }

 private:
  static constexpr Index kHeight = 4;
  using Slice = VectorOf<float, kHeight * sizeof(float)>::type;

  bool fill(const View& csr, Index slice) {
    const Index begin = starts_[slice], end = starts_[slice + 1];
    std::fill(col_.get() + begin, col_.get() + end, 0);
    std::fill(values_.get() + begin, values_.get() + end, 0.0f);
    bool in_range = true;
    for (Index lane = 0; lane < lesser(kHeight, csr.shape.rows - slice * kHeight); ++lane) {
      const std::int32_t* crow = csr.crow + slice * kHeight + lane;
      for (Index entry = crow[0], at = begin + lane; entry < crow[1]; ++entry, at += kHeight) {
        col_[at] = csr.col[entry];
        values_[at] = csr.values[entry];
        in_range &= col_[at] < csr.shape.columns;
      }
    }
    return in_range;
  }

  std::vector<Index> starts_;
  Buffer<std::uint32_t> col_;
  Buffer<float> values_;
};

// A level's A: by diagonals where it has few, as on a structured grid.
class LevelMatrix {
 public:
  LevelMatrix(const View& csr, bool finest, int threads) : work_(csr.shape.nnz) {
    const Index n = csr.shape.rows;
    if (finest && n >= 8 * kWidth<float>) {
      const Matrix matrix{Matrix::csr, false, false, false, nullptr, 0, csr.crow, csr.col, work_};
      const CompactPattern pattern(matrix, n, work_ < kThreadedWork ? 1 : threads);
      if (const std::vector<Index> bands = find_bands(pattern, n, work_); !bands.empty()) {
        banded_.emplace(bands, n);
        each_range(n, work_, threads,
                   [&](Range rows) { banded_->fill(pattern, csr.values, rows); });
        work_ /= 8;
        return;
      }
    }
    sliced_.emplace(csr, threads);
  }

  Index work() const { return work_; }

  template <class Use>
  TTCG_INLINE void for_each_product(const float* x, Range rows, const Use& use) const {
    banded_ ? banded_->for_each_product(x, rows, use) : sliced_->for_each_product(x, rows, use);
  }

 private:
  Index work_;
  std::optional<BandedMatrix<float>> banded_;
  std::optional<SlicedMatrix> sliced_;
};

// y = combine(M x, u, y), on numbers or on registers of them.
template <class Sparse, class Combine>
void update(const Sparse& matrix, Index rows, const float* x, const float* u, float* y, int threads,
            const Combine& combine) {
  each_range(rows, matrix.work(), threads, [=, &matrix](Range own) {
    matrix.for_each_product(x, own, [=](Index row, auto product) {
      decltype(product) given, old;
      std::memcpy(&given, u + row, sizeof product);
      std::memcpy(&old, y + row, sizeof product);
      product = combine(product, given, old);
      std::memcpy(y + row, &product, sizeof product);
    });
  });
}

struct CycleLevel {
  Index size, coarse_size;
  LevelMatrix a;
  SlicedMatrix prolongation, restriction;
};

class Multigrid final : public ScaledPreconditioner<float> {
 public:
  Multigrid(const Scaling& scaling, const PackedLevels& packed, Smoother smoother, int threads)
      : ScaledPreconditioner(scaling), smoother_(smoother) {
    const SparseShape* shape = packed.shapes.data();
    const std::int32_t* indices = packed.indices;
    const float* values = packed.values;
    const auto next = [&](Index rows, Index columns) {
      require_intact(shape->rows == rows && shape->columns == columns);
      const View view{*shape++, indices, indices + rows + 1, values};
      indices += rows + 1 + view.shape.nnz;
      values += view.shape.nnz;
      return view;
    };
    for (Index depth : packed.depths) {
      std::vector<CycleLevel>& levels = hierarchies_.emplace_back();
      Index room = 0;
      for (Index n = size(); Index(levels.size()) < depth; n = levels.back().coarse_size) {
        const Index coarse = shape[1].columns;
        levels.push_back({n, coarse, LevelMatrix(next(n, n), levels.empty(), threads),
                          SlicedMatrix(next(n, coarse), threads),
                          SlicedMatrix(next(coarse, n), threads)});
        room += pitch(n) + 2 * pitch(coarse);
      }
      workspace_ = greater(workspace_, room);
    }
  }

 private:
  Index workspace() const override { return workspace_; }

  void apply_core(Index entry, const float* x, float* y, float* work, int threads) const override {
    const std::vector<CycleLevel>& levels = hierarchies_[entry];
    cycle(levels.data(), levels.size(), size(), x, y, work, threads);
  }

  void cycle(const CycleLevel* level, Index depth, Index n, const float* b, float* x, float* work,
             int threads) const {
    if (depth == 0) return void(std::copy_n(b, n, x));
    const Index coarse = level->coarse_size;
    float *r = work, *coarse_b = r + pitch(n), *coarse_x = coarse_b + pitch(coarse);
    const auto [constant, linear] = smoother_;
    const auto smooth = [c = constant, l = linear](auto ar, auto r, auto) {
      return c * r - l * ar;
    };
    const auto subtract = [](auto ax, auto b, auto) { return b - ax; };

    update(level->a, n, b, b, x, threads, smooth);
    update(level->a, n, x, b, r, threads, subtract);
    update(level->restriction, coarse, r, coarse_b, coarse_b, threads,
           [](auto product, auto, auto) { return product; });
    cycle(level + 1, depth - 1, coarse, coarse_b, coarse_x, coarse_x + pitch(coarse), threads);
    update(level->prolongation, n, coarse_x, x, x, threads,
           [](auto product, auto, auto x) { return x + product; });
    update(level->a, n, x, b, r, threads, subtract);
    update(level->a, n, r, r, x, threads,
           [=](auto ar, auto r, auto x) { return x + smooth(ar, r, x); });
  }

  std::vector<std::vector<CycleLevel>> hierarchies_;
  Smoother smoother_;
  Index workspace_ = 0;
};

}  // namespace

template <>
std::unique_ptr<Preconditioner> make_multigrid<Isa::TTCG_TARGET>(const Scaling& scaling,
                                                                 const PackedLevels& levels,
                                                                 Smoother smoother, int threads) {
  return std::make_unique<Multigrid>(scaling, levels, smoother, threads);
}

}  // namespace ttcg
