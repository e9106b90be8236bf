// The elementwise recurrences on series (core/series_call.h), an element per thread.
#include "core/series_recurrences.h"
#include "cuda/device.h"
#include "cuda/threads.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <DType Type>
__global__ void __launch_bounds__(kBlock, kLeastResident) series_kernel(SeriesCall call) {
  call.dtype = Type;  // a constant, so that real series do not pay for complex ones' registers
  const Crew crew = crew_of(blockIdx.x, gridDim.x);
  for (Index element = crew.rank; element < call.size; element += crew.size) {
    series::run_element(call, element);
  }
}

}  // namespace TTCG_TARGET

void launch_series(const SeriesCall& call, Queue queue) {
  void (*const kernels[])(SeriesCall) = {
      series_kernel<DType::float32>, series_kernel<DType::float64>, series_kernel<DType::complex64>,
      series_kernel<DType::complex128>};
  Device(queue).launch(kernels[int(call.dtype)], {divide_up(call.size, kBlock), kBlock}, call);
}

}  // namespace ttcg
