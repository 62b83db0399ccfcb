// Runs a problem that test_cuda_kernel.py recorded, in a program that the sanitizers can watch whole.
// The file holds a Problem, then each array as its size and its bytes. The arrays are written back.
#include <cstddef>
#include <fstream>

#include "persistent.cu"

int main(int, char** arguments) {
  std::fstream file(arguments[1], std::ios::in | std::ios::out | std::ios::binary);
  Problem problem;
  file.read(reinterpret_cast<char*>(&problem), sizeof problem);
  std::vector<std::vector<char>> arrays;
  for (size_t offset = offsetof(Problem, row_starts); offset < sizeof problem; offset += sizeof(void*)) {
    int64_t size = 0;
    file.read(reinterpret_cast<char*>(&size), sizeof size);
    char* data = arrays.emplace_back(size).data();
    file.read(data, size);
    std::memcpy(reinterpret_cast<char*>(&problem) + offset, &data, sizeof data);
  }
  int shared_bytes = 0;
  if (!file || esn_prepare(0, &shared_bytes) != cudaSuccess || esn_run(&problem, 0, nullptr) != cudaSuccess) return 1;
  file.seekp(0);
  for (auto& array : arrays) file.write(array.data(), array.size());
}
