// Writes the set-up's matrices out in the packed form.
#pragma once

#include <limits>

#include "cpu/preconditioners/multigrid/multigrid.h"
#include "cpu/preconditioners/multigrid/rows.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Csr {
  SparseShape shape;
  Buffer<std::int32_t> indices;
  Buffer<float> values;

  // Only where most of a block is zero is it faster to leave the zeros out.
  void drop_zeros_if_most() {
    if (2 * std::count(values.get(), values.get() + shape.nnz, 0.0f) <= shape.nnz) return;
    std::int32_t *crow = indices.get(), *col = crow + shape.rows + 1, kept = 0;
    for (Index row = 0, entry = 0; row < shape.rows; ++row) {
      for (; entry < crow[row + 1]; ++entry) {
        col[kept] = col[entry];
        values[kept] = values[entry];
        kept += values[entry] != 0;
      }
      crow[row + 1] = kept;
    }
    shape.nnz = kept;
  }
};

// For blocks of (height, width), whose values are entry(block, i, j).
template <class Blocks, class Height, class Width, class Entry>
Csr write_out(const Blocks& blocks, Height height, Width width, int threads, const Entry& entry) {
  const Index rows = blocks.rows() * height, nnz = blocks.entries() * height * width;
  if (greater(nnz, rows) > std::numeric_limits<std::int32_t>::max()) {
    throw std::invalid_argument("multigrid takes fewer than 2^31 entries: use \"jacobi\"");
  }
  Csr csr{{rows, blocks.columns() * width, nnz},
          Buffer<std::int32_t>(rows + 1 + nnz),
          Buffer<float>(nnz)};
  std::int32_t *crow = csr.indices.get(), *col = crow + rows + 1;
  crow[0] = 0;
  for (Index node = 0, row = 0; node < blocks.rows(); ++node) {
    for (Index i = 0; i < height; ++i, ++row) {
      crow[row + 1] = crow[row] + std::int32_t(blocks.size_of(node) * width);
    }
  }
  blocks.each_row(threads, [&](Index node) {
    for (Index i = 0, at = crow[node * height]; i < height; ++i) {
      blocks.along(node, [&](Index other, const auto* block) {
        for (Index j = 0; j < width; ++j, ++at) {
          col[at] = std::int32_t(other * width + j);
          csr.values[at] = float(entry(block, i, j));
        }
      });
    }
  });
  if (height * width > 1) csr.drop_zeros_if_most();
  return csr;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
