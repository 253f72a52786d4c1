#include "runtime/buffer.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace rprox {
namespace {

constexpr std::align_val_t kAlignment{64};
constexpr std::size_t kMostCached = std::size_t(32) << 20;
#ifdef RPROX_SANITIZE
constexpr std::size_t kLargestRecycled = 0;  // recycling would hide overruns from the sanitizer
#else
constexpr std::size_t kLargestRecycled = std::size_t(8) << 20;
#endif

// One intrusive free list per power of two.
struct FreeLists {
  void* heads[32] = {};
  std::size_t cached = 0;
};

thread_local FreeLists free_lists;

int size_class(std::size_t bytes) { return 64 - __builtin_clzll((bytes - 1) | 63); }

// The largest blocks go first. Turning new ones away would leave the lists full of what one large
// problem needed, and send every later small one to malloc.
[[gnu::noinline]] void free_down_to(std::size_t bytes, FreeLists& lists) {
  for (int power = size_class(kMostCached); lists.cached > bytes; --power) {
    for (void*& head = lists.heads[power]; head && lists.cached > bytes;) {
      ::operator delete(std::exchange(head, *static_cast<void**>(head)), kAlignment);
      lists.cached -= std::size_t(1) << power;
    }
  }
}

// Huge pages spare a large block most of its page faults and address translations. A smaller one
// would be rounded up by too great a share.
void* allocate_block(std::size_t bytes) {
  void* block = ::operator new(bytes, kAlignment);
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 4096, kLeastHuge = (8 << 20) + 1;
  const std::uintptr_t start = (std::uintptr_t(block) + kPage - 1) / kPage * kPage;
  if (bytes >= kLeastHuge) madvise(reinterpret_cast<void*>(start), bytes - kPage, MADV_HUGEPAGE);
#endif
  return block;
}

// Apart from the lists, since a thread_local with a destructor is tested on every access.
struct FreeAtThreadExit {
  ~FreeAtThreadExit() { free_down_to(0, free_lists); }
};

}  // namespace

void* acquire_block(std::size_t bytes) {
  if (bytes > kLargestRecycled) return allocate_block(bytes);
  FreeLists& lists = free_lists;
  const int power = size_class(bytes);
  void*& head = lists.heads[power];
  if (!head) {
    thread_local FreeAtThreadExit cleanup;
    return allocate_block(std::size_t(1) << power);
  }
  lists.cached -= std::size_t(1) << power;
  return std::exchange(head, *static_cast<void**>(head));
}

void release_block(void* block, std::size_t bytes) noexcept {
  if (bytes > kLargestRecycled) return ::operator delete(block, kAlignment);
  FreeLists& lists = free_lists;
  if (lists.cached > kMostCached) free_down_to(kMostCached, lists);
  const int power = size_class(bytes);
  *static_cast<void**>(block) = std::exchange(lists.heads[power], block);
  lists.cached += std::size_t(1) << power;
}

}  // namespace rprox
