#include "runtime/call.hpp"

#include <algorithm>
#include <chrono>
#include <thread>

#ifdef __linux__
#include <sched.h>
#endif
#ifndef _WIN32
#include <pthread.h>
#endif

namespace rprox {
namespace {

std::atomic<int> running_calls{[] {
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] { running_calls = thread_role().call ? 1 : 0; });
#endif
  return 0;
}()};

}  // namespace

Call::Call() : nested(thread_role().call != nullptr) {
  if (!nested) running_calls.fetch_add(1, std::memory_order_relaxed);
}

Call::~Call() {
  if (!nested) running_calls.fetch_sub(1, std::memory_order_relaxed);
}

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
  if (role.loop_failed && role.loop_failed->load(std::memory_order_relaxed)) throw Cancelled{};
  if (!role.caller || !call->poll) return;
  const double now = monotonic_seconds();
  if (now < call->next_poll) return;
  const bool first = call->next_poll == 0;
  call->next_poll = now + kPollInterval;
  if (!first) call->poll();
}

int usable_cores() {
  long count = 0;
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) count = CPU_COUNT(&allowed);
#endif
  // Only as a fallback: it reads files, which takes as long as a small pass over the data.
  if (count == 0) count = long(std::thread::hardware_concurrency());
  return int(std::max(count, 1L));
}

int available_threads() {
  const ThreadRole& role = thread_role();
  if (!role.call || role.loop_failed) return 1;
  Call& call = *role.call;
  if (!call.threads_are_default || call.threads == 1) return call.threads;
  if (call.cores == 0) call.cores = usable_cores();
  const int others = running_calls.load(std::memory_order_relaxed) - 1;
  return std::max(1, std::min(call.threads, call.cores) - others);
}

}  // namespace rprox
