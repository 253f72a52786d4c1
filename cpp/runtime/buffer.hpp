#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <utility>

#include "runtime/types.hpp"

namespace rprox {

// 64-byte aligned blocks, recycled per thread: a warm solver loop never reaches malloc.
void* acquire_block(std::size_t bytes);
void release_block(void* block, std::size_t bytes) noexcept;

// Uninitialised working memory.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index count) : count_(count) {
    if (count < 0 || count > std::numeric_limits<Index>::max() / Index(sizeof(T))) {
      throw std::bad_alloc();
    }
    if (count > 0) data_ = static_cast<T*>(acquire_block(bytes()));
  }
  Buffer(Index count, T fill) : Buffer(count) { std::fill_n(data_, count, fill); }
  Buffer(Buffer&& other) noexcept { *this = std::move(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(count_, other.count_);
    return *this;
  }
  ~Buffer() {
    if (data_) release_block(data_, bytes());
  }

  operator T*() const { return data_; }
  T* data() const { return data_; }

 private:
  std::size_t bytes() const { return std::size_t(count_) * sizeof(T); }

  T* data_ = nullptr;
  Index count_ = 0;
};

using Vector = Buffer<double>;

template <class T>
void copy(Index n, const T* from, T* to) {
  std::copy_n(from, n, to);
}

// For a closure, which must be copyable.
inline std::shared_ptr<Vector> shared_copy(Index n, const double* from) {
  auto kept = std::make_shared<Vector>(n);
  copy(n, from, kept->data());
  return kept;
}

template <class T>
void zero(Index n, T* x) {
  std::fill_n(x, n, T{});
}

}  // namespace rprox
