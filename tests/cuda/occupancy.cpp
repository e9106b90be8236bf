// Prints the resident blocks of kernels with 1 to 255 registers, by the toolkit's calculator.
// Arguments: the major and minor compute capability, a multiprocessor's threads and a block's.
#include <cuda_occupancy.h>

#include <cstdio>
#include <cstdlib>

int main(int, char** arguments) {
  cudaOccDeviceProp device;
  device.computeMajor = std::atoi(arguments[1]);
  device.computeMinor = std::atoi(arguments[2]);
  device.maxThreadsPerMultiprocessor = std::atoi(arguments[3]);
  device.maxThreadsPerBlock = 1024;
  device.regsPerBlock = device.regsPerMultiprocessor = 65536;
  device.sharedMemPerBlock = device.sharedMemPerBlockOptin = 48 * 1024;
  device.sharedMemPerMultiprocessor = 64 * 1024;
  device.warpSize = 32;
  device.numSms = 1;
  const cudaOccDeviceState state;
  cudaOccFuncAttributes kernel;
  kernel.maxThreadsPerBlock = std::atoi(arguments[4]);
  for (kernel.numRegs = 1; kernel.numRegs < 256; ++kernel.numRegs) {
    cudaOccResult result;
    if (cudaOccMaxActiveBlocksPerMultiprocessor(&result, &device, &kernel, &state,
                                                kernel.maxThreadsPerBlock, 0)) {
      return 1;
    }
    std::printf("%d\n", result.activeBlocksPerMultiprocessor);
  }
}
