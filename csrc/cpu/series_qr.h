// The higher coefficients of the QR factors of real matrix series, one matrix per thread.
#pragma once

#include "core/config.h"
#include "cpu/isa.h"

namespace ttcg {

// All arrays are contiguous. `points` is `batch`, or 1 if the matrices share their constant term.
struct SeriesQrCall {
  DType dtype;
  Index terms, batch, points, m, n;
  const void* a;        // (terms, batch, m, n)
  const void* q0;       // (points, m, n)
  const void* r0;       // (points, n, n), upper triangular
  const void* inverse;  // of r0
  void* q;              // (terms, batch, m, n)
  void* r;              // (terms, batch, n, n)
};

template <Isa>
void run_series_qr(const SeriesQrCall& call, int threads);

}  // namespace ttcg
