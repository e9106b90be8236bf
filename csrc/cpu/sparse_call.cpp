#include "cpu/sparse_call.h"

#include <algorithm>
#include <atomic>

#include "cpu/operators/sparse.h"

namespace ttcg {
namespace {

template <class Value, class Integer>
bool product(const SparseCall& call, const Pattern<Integer> pattern, Index batch, Range rows) {
  const Matrix& a = call.matrix;
  const Index width = call.width, inner = a.transposed ? call.rows : call.columns;
  const Index outer = a.transposed ? call.columns : call.rows;
  const Value* values = static_cast<const Value*>(a.values) + batch * a.batch_stride;
  const Value* x = static_cast<const Value*>(call.x) + batch * inner * width;
  Value* y = static_cast<Value*>(call.out) + batch * outer * width;
  if (width == 1) {
    return a.transposed ? multiply_sparse_transposed(pattern, values, a.conjugated, x, y, false)
                        : multiply_sparse(pattern, values, a.conjugated, x, y, rows, false);
  }
  const Range written = a.transposed ? Range{0, outer} : rows;
  std::fill(y + written.begin * width, y + written.end * width, Value{});
  bool well_formed = true;
  for (Index row = rows.begin; row < rows.end; ++row) {
    well_formed &= pattern.along(row, [&](Index entry, Index column) {
      const Value value = conjugate(values[entry], a.conjugated);
      const Value* from = x + (a.transposed ? row : column) * width;
      Value* to = y + (a.transposed ? column : row) * width;
      for (Index k = 0; k < width; ++k) to[k] = multiply_add(to[k], value, from[k]);
    });
  }
  return well_formed;
}

template <class Value, class Integer>
bool outer(const SparseCall& call, const Pattern<Integer> pattern, Index batch, Range rows) {
  const Index width = call.width;
  const Value* y = static_cast<const Value*>(call.y) + batch * call.rows * width;
  const Value* x = static_cast<const Value*>(call.x) + batch * call.columns * width;
  Value* out = static_cast<Value*>(call.out) + batch * pattern.nnz;
  bool well_formed = true;
  for (Index row = rows.begin; row < rows.end; ++row) {
    well_formed &= pattern.along(row, [&](Index entry, Index column) {
      Value sum{};
      if (width == 1) sum = multiply_add(sum, y[row], conjugate(x[column]));
      for (Index k = 0; k < width && width > 1; ++k) {
        sum = multiply_add(sum, y[row * width + k], conjugate(x[column * width + k]));
      }
      out[entry] = sum;
    });
  }
  return well_formed;
}

template <class Value>
void run(const SparseCall& call, int threads) {
  constexpr double kSharedWork = 30'000;
  if (double(call.matrix.nnz) * double(call.batch) * double(call.width) < kSharedWork) threads = 1;
  const Index parts = call.matrix.transposed || call.batch >= 4 * Index(threads) ? 1 : threads;
  with_pattern(call.matrix, call.rows, call.columns, [&](auto pattern) {
    std::atomic<bool> well_formed{pattern.covers_all_entries()};
    parallel_for(call.batch * parts, threads, [&](Index task) {
      const Range rows = share(call.rows, task % parts, parts);
      const bool done = call.kind == SparseCall::product
                            ? product<Value>(call, pattern, task / parts, rows)
                            : outer<Value>(call, pattern, task / parts, rows);
      if (!done) well_formed = false;
    });
    require_well_formed(well_formed);
  });
}

}  // namespace

template <>
void run_sparse<Isa::TTCG_TARGET>(const SparseCall& call, int threads) {
  switch (call.dtype) {
    case DType::float32:
      return run<float>(call, threads);
    case DType::float64:
      return run<double>(call, threads);
    case DType::complex64:
      return run<Complex<float>>(call, threads);
    case DType::complex128:
      return run<Complex<double>>(call, threads);
  }
}

}  // namespace ttcg
