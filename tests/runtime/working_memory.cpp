// Prints the allocations of a warm loop that follows a large problem, and the bytes that stay held.

#include <cstdio>
#include <cstdlib>
#include <map>
#include <vector>

#include "runtime/buffer.hpp"

std::map<void*, std::size_t> held;
long allocations = 0;

void* operator new(std::size_t bytes, std::align_val_t alignment) {
  ++allocations;
  return held.emplace(std::aligned_alloc(std::size_t(alignment), bytes), bytes).first->first;
}

void operator delete(void* block, std::align_val_t) noexcept {
  held.erase(block);
  std::free(block);
}

int main() {
  for (const rprox::Index count : {1 << 14, 1 << 17, 1 << 20}) {
    std::vector<rprox::Vector> large;
    for (rprox::Index all = 0; all < 1 << 24; all += count) large.emplace_back(count);
  }
  allocations = 0;
  for (int step = 0; step < 1000; ++step) const rprox::Vector a(4), b(100);
  std::size_t bytes = 0;
  for (const auto& block : held) bytes += block.second;
  std::printf("%ld %zu\n", allocations, bytes);
}
