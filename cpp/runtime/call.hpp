#pragma once

#include <atomic>
#include <functional>

#include "runtime/types.hpp"

namespace rprox {

// Unwinds a thread whose call has failed elsewhere; the first failure is the one reported.
struct Cancelled {};

// What the threads that serve one library call share.
struct Call {
  int threads = 0;             // 0: the default count
  std::function<void()> poll;  // run now and then on the calling thread; throws to cancel
  std::atomic<bool> cancelled{false};
  double next_poll = 0;
};

struct ThreadRole {
  Call* call = nullptr;
  bool caller = false;
  bool in_parallel = false;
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

// Throws if the call is cancelled. Every long loop passes through here.
void checkpoint();

double monotonic_seconds();

// The cores this process may use, limited by OMP_NUM_THREADS.
int default_thread_count();

}  // namespace rprox
