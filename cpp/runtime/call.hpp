#pragma once

#include <atomic>
#include <functional>

#include "runtime/types.hpp"

namespace rprox {

// Unwinds a thread whose parallel loop has failed on another.
struct Cancelled {};

// One call of the library. While it lives, other calls leave it a core.
struct Call {
  Call();
  ~Call();

  int threads = 1;
  bool threads_are_default = false;  // then `threads` is a ceiling on the cores that are free
  int cores = 0;                     // looked up when first needed
  std::function<void()> poll;        // run now and then on the calling thread; throws to cancel
  double next_poll = 0;
  bool nested;
};

struct ThreadRole {
  Call* call = nullptr;
  bool caller = false;
  const std::atomic<bool>* loop_failed = nullptr;  // null outside a parallel loop
};

ThreadRole& thread_role();

class RoleScope {
 public:
  explicit RoleScope(ThreadRole role) : role_(thread_role()), saved_(role_) { role_ = role; }
  RoleScope(const RoleScope&) = delete;
  ~RoleScope() { role_ = saved_; }

 private:
  ThreadRole& role_;
  ThreadRole saved_;
};

// Throws on Ctrl-C, or if the parallel loop has failed. Every long loop passes through here.
void checkpoint();

double monotonic_seconds();

// The cores that this process may run on.
int usable_cores();

// The threads that a parallel loop started here may use.
int available_threads();

}  // namespace rprox
