// The sparse product and its gradient on the pattern (core/sparse_call.h). A task is one of the
// `parts` shares of one batch entry.
#include "cuda/device.h"
#include "cuda/products.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// With several columns a thread takes an entry of the result, and its neighbours the same row.
template <class Value>
__device__ inline bool multiply_columns(const SparseCall& call, Index batch, const Value* x,
                                        Value* out, Crew crew) {
  const Matrix& a = call.matrix;
  const Value* values = static_cast<const Value*>(a.values) + batch * a.batch_stride;
  bool well_formed = true;
  for (Index i = crew.rank; i < call.rows * call.width; i += crew.size) {
    const Index row = i / call.width, k = i - row * call.width;
    Value sum{};
    well_formed &= with_pattern(a, call.rows, call.columns, [&](auto pattern) {
      return pattern.along(row, [&](Index entry, Index column) {
        sum = multiply_add(sum, conjugate(values[entry], a.conjugated), x[column * call.width + k]);
      });
    });
    out[i] = sum;
  }
  return well_formed;
}

template <class Value>
__device__ inline bool multiply_share(const SparseCall& call, Index batch, Crew crew) {
  const Value* x = static_cast<const Value*>(call.x) + batch * call.columns * call.width;
  Value* out = static_cast<Value*>(call.out) + batch * call.rows * call.width;
  if (call.width != 1) return multiply_columns(call, batch, x, out, crew);
  return multiply_sparse_rows(call.matrix, call.rows, call.columns, batch, x, out, false, crew);
}

template <class Value>
__device__ inline bool outer_share(const SparseCall& call, Index batch, Crew crew) {
  const Index width = call.width;
  const Value* y = static_cast<const Value*>(call.y) + batch * call.rows * width;
  const Value* x = static_cast<const Value*>(call.x) + batch * call.columns * width;
  Value* out = static_cast<Value*>(call.out) + batch * call.matrix.nnz;
  const int bits = lane_bits(call.matrix, call.rows), lanes = 1 << bits;
  bool well_formed = true;
  for (Index row = crew.rank >> bits; row < call.rows; row += crew.size >> bits) {
    const auto form_entry = [&](Index entry, Index column) {
      Value sum{};
      for (Index k = 0; k < width; ++k) {
        sum = multiply_add(sum, y[row * width + k], conjugate(x[column * width + k]));
      }
      out[entry] = sum;
    };
    well_formed &= with_pattern(call.matrix, call.rows, call.columns, [&](auto pattern) {
      return pattern.along(row, form_entry, threadIdx.x & (lanes - 1), lanes);
    });
  }
  return well_formed;
}

template <class Value, bool Outer>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    sparse_kernel(const SparseCall call, const Index parts, bool* malformed) {
  bool well_formed = with_pattern(call.matrix, call.rows, call.columns,
                                  [](auto pattern) { return pattern.covers_all_entries(); });
  for (Index task = blockIdx.x; task < call.batch * parts; task += gridDim.x) {
    const Index batch = task / parts;
    const Crew crew = crew_of(task - batch * parts, parts);
    well_formed &=
        Outer ? outer_share<Value>(call, batch, crew) : multiply_share<Value>(call, batch, crew);
  }
  if (!well_formed) *malformed = true;
}

template <class Value>
void launch_sparse_as(const SparseCall& call, Queue queue, bool* malformed) {
  const bool outer = call.kind == SparseCall::outer;
  const Index blocks = outer || call.width == 1 ? blocks_for_rows(call.matrix, call.rows)
                                                : divide_up(call.rows * call.width, kBlock);
  const Index parts = greater<Index>(blocks, 1);  // even a pattern with no rows is checked
  Device(queue).launch(outer ? sparse_kernel<Value, true> : sparse_kernel<Value, false>,
                       {call.batch * parts, kBlock}, call, parts, malformed);
}

}  // namespace TTCG_TARGET

void launch_sparse(const SparseCall& call, Queue queue, bool* malformed) {
  switch (call.dtype) {
    case DType::float32:
      return launch_sparse_as<float>(call, queue, malformed);
    case DType::float64:
      return launch_sparse_as<double>(call, queue, malformed);
    case DType::complex64:
      return launch_sparse_as<Complex<float>>(call, queue, malformed);
    case DType::complex128:
      return launch_sparse_as<Complex<double>>(call, queue, malformed);
  }
}

}  // namespace ttcg
