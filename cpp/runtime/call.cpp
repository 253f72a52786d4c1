#include "runtime/call.hpp"

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <thread>

#ifdef __linux__
#include <sched.h>
#endif

namespace rprox {

ThreadRole& thread_role() {
  thread_local ThreadRole role;
  return role;
}

double monotonic_seconds() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

void checkpoint() {
  constexpr double kPollInterval = 0.05;
  const ThreadRole& role = thread_role();
  Call* call = role.call;
  if (!call) return;
  if (call->cancelled.load(std::memory_order_relaxed)) throw Cancelled{};
  if (!role.caller || !call->poll) return;
  const double now = monotonic_seconds();
  if (now < call->next_poll) return;
  const bool first = call->next_poll == 0;
  call->next_poll = now + kPollInterval;
  if (!first) call->poll();
}

int default_thread_count() {
  long count = 0;
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) count = CPU_COUNT(&allowed);
#endif
  // Only as a fallback: it reads files, which takes as long as a small pass over the data.
  if (count == 0) count = long(std::thread::hardware_concurrency());
  if (const char* text = std::getenv("OMP_NUM_THREADS")) {
    const long requested = std::strtol(text, nullptr, 10);
    if (requested > 0) count = std::min(count, requested);
  }
  return int(std::max(count, 1L));
}

}  // namespace rprox
