// Products with dense and CSR matrices. A group of lanes takes a row, so no two threads add to one
// entry and the result does not depend on timing.
#pragma once

#include "core/driver/phase.h"
#include "core/pattern.h"
#include "cuda/threads.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// The base-2 logarithm of the lanes that share a row, each of which gets two entries or more.
TTCG_HD inline int lane_bits(const Matrix& a, Index rows) {
  if (a.format == Matrix::dense && a.transposed) return 0;  // neighbouring rows lie side by side
  const Index entries = a.format == Matrix::dense ? rows * rows : a.nnz;
  int bits = 0;
  while ((1 << bits) < kWarp && (rows << (bits + 2)) <= entries) ++bits;
  return bits;
}

// Blocks of kBlock threads that give each row its lanes.
inline Index blocks_for_rows(const Matrix& a, Index rows) {
  return divide_up(rows << lane_bits(a, rows), kBlock);
}

// A Hermitian matrix that is dense can be read along its rows or along its columns.
TTCG_HD inline Matrix hermitian_as(Matrix a, bool transposed) {
  if (a.format != Matrix::dense || a.transposed == transposed) return a;
  a.transposed = transposed;
  a.conjugated = !a.conjugated;
  return a;
}

// out[row] is, or gains, the sum of share(row, lane, lanes) over the row's lanes.
template <class Value, class Share>
__device__ inline void sum_rows(Index rows, int bits, Crew crew, Value* out, bool add,
                                const Share& share) {
  const int lanes = 1 << bits, in_warp = threadIdx.x % kWarp, lane = in_warp & (lanes - 1);
  // The loop's bounds are those of the whole warp, as all of it must reach the shuffles.
  for (Index first = (crew.rank - in_warp) >> bits; first < rows; first += crew.size >> bits) {
    const Index row = first + (in_warp >> bits);
    const Value sum = group_sum(row < rows ? share(row, lane, lanes) : Value{}, lanes);
    if (row < rows && lane == 0) out[row] = add ? out[row] + sum : sum;
  }
}

// For batch entry `matrix`. Returns false, and gives NaN, if this thread has met a malformed index.
template <class Value>
__device__ inline bool multiply_sparse_rows(const Matrix& a, Index rows, Index columns,
                                            Index matrix, const Value* in, Value* out, bool add,
                                            Crew crew) {
  const Value* values = static_cast<const Value*>(a.values) + matrix * a.batch_stride;
  const bool conjugated = a.conjugated;
  bool well_formed = true;
  sum_rows(rows, lane_bits(a, rows), crew, out, add, [&](Index row, int lane, int lanes) {
    Value sum{};
    const auto add_entry = [&](Index entry, Index column) {
      sum = multiply_add(sum, conjugate(values[entry], conjugated), in[column]);
    };
    well_formed &= with_pattern(a, rows, columns, [&](auto pattern) {
      return (row > 0 || pattern.covers_all_entries()) &&
             pattern.along(row, add_entry, lane, lanes);
    });
    return well_formed ? sum : sum * decltype(real_part(sum))(NAN);
  });
  return well_formed;
}

template <class Value>
__device__ inline void multiply_dense_rows(const Matrix& a, Index n, Index matrix, const Value* in,
                                           Value* out, bool add, Crew crew) {
  const Value* values = static_cast<const Value*>(a.values) + matrix * a.batch_stride;
  const Index down = a.transposed ? 1 : n, across = a.transposed ? n : 1;
  const bool conjugated = a.conjugated;
  sum_rows(n, lane_bits(a, n), crew, out, add, [&](Index row, int lane, int lanes) {
    Value sum{};
#pragma unroll 4
    for (Index column = lane; column < n; column += lanes) {
      const Value entry = values[row * down + column * across];
      sum = multiply_add(sum, conjugate(entry, conjugated), in[column]);
    }
    return sum;
  });
}

// A team's product, for one vector of one system. A malformed index fails the system by its NaN,
// and `matrix_fault` names the cause.
template <class Value, class Real>
__device__ inline void multiply_system(const Matrix& a, Index n, System& s, const Real* in,
                                       Real* out, bool add, Crew crew) {
  const Value* x = reinterpret_cast<const Value*>(in);
  Value* y = reinterpret_cast<Value*>(out);
  if (a.format == Matrix::dense) {
    multiply_dense_rows(a, n, s.matrix, x, y, add, crew);
  } else if (!multiply_sparse_rows(a, n, n, s.matrix, x, y, add, crew)) {
    s.matrix_fault = Status::bad_index;
  }
}

// Writes the real diagonal of a stored matrix. Malformed indices are left to the products.
template <class Real>
struct ReadDiagonal : Phase<> {
  Matrix a;
  Real* out;

  template <class Span>
  __device__ void sweep(const Work<Real>& w, Span span) const {
    const Index n = w.problem.n, parts = w.problem.parts();
    const Real* values =
        static_cast<const Real*>(a.values) + span.system().matrix * a.batch_stride * parts;
    span.entries([&](const System&, Index real_row, Index index) {
      const Index row = real_row >> (parts - 1);
      if (a.format == Matrix::dense) {
        out[index] = values[(row * n + row) * parts];
        return;
      }
      Real sum = 0;
      with_pattern(a, n, n, [&](auto pattern) {
        return pattern.along(row, [&](Index entry, Index column) {
          if (column == row) sum += values[entry * parts];
        });
      });
      out[index] = sum;
    });
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
