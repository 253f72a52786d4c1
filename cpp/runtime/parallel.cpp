#include "runtime/parallel.hpp"

#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace rprox {
namespace {

constexpr int kMostThreads = 256;
constexpr double kCostPerThread = 12e3;  // below this, handing work over costs more than it saves
constexpr double kSpinSeconds = 3e-4;    // bridges the serial part between two passes of a solver

void relax() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#else
  std::this_thread::yield();
#endif
}

// Each thread starts on its own share, which keeps its part of the data in its cache from pass
// to pass, and then helps with the others.
struct Job {
  struct alignas(64) Share {
    std::atomic<Index> next;
    Index end;
  };

  template <class Work>
  void guarded(const Work& work) noexcept {
    try {
      work();
    } catch (const Cancelled&) {
    } catch (...) {
      if (!call->cancelled.exchange(true)) error = std::current_exception();
    }
  }

  void serve(int thread) noexcept {
    const RoleScope scope({call, thread == 0, true});
    guarded([&] {
      for (int offset = 0; offset < threads; ++offset) {
        Share& share = shares[(thread + offset) % threads];
        for (Index task; (task = share.next.fetch_add(1, std::memory_order_relaxed)) < share.end;) {
          checkpoint();
          run(body, task);
        }
      }
    });
  }

  Call* call;
  void (*run)(const void*, Index);
  const void* body;
  int threads;
  std::exception_ptr error;
  Share shares[kMostThreads];
};

class Pool {
 public:
  // False if another call holds the pool.
  bool try_run(Job& job) {
    if (taken_.exchange(true)) return false;
    grow(job.threads - 1);
    job_ = &job;
    ++generation_;
    if (sleepers_ > 0) {
      const std::lock_guard<std::mutex> lock(mutex_);
      wake_.notify_all();
    }
    job.serve(0);
    job_ = nullptr;
    wait_for_workers(job);
    taken_ = false;
    return true;
  }

 private:
  void grow(int wanted) {
    try {
      for (; workers_ < wanted; ++workers_) std::thread(&Pool::work, this, workers_ + 1).detach();
    } catch (const std::system_error&) {
      // The threads that exist take over the missing ones' shares.
    }
  }

  void wait_for_workers(Job& job) {
    const RoleScope scope({job.call, true, true});
    const double start = monotonic_seconds();
    while (inside_ > 0) {
      const double waited = monotonic_seconds() - start;
      if (waited < kSpinSeconds) {
        relax();
      } else if (waited < 0.02) {
        std::this_thread::yield();
      } else {
        std::this_thread::sleep_for(std::chrono::microseconds(200));
        job.guarded(checkpoint);
      }
    }
  }

  void work(int thread) {
    for (unsigned seen = 0;;) {
      const double start = monotonic_seconds();
      while (generation_ == seen && monotonic_seconds() - start < kSpinSeconds) relax();
      if (generation_ == seen) {
        std::unique_lock<std::mutex> lock(mutex_);
        ++sleepers_;
        wake_.wait(lock, [&] { return generation_ != seen; });
        --sleepers_;
      }
      seen = generation_;
      // Counted in before the job is read, so the caller cannot destroy it under us.
      ++inside_;
      Job* job = job_;
      if (job && thread < job->threads) job->serve(thread);
      --inside_;
    }
  }

  std::atomic<bool> taken_{false};
  std::atomic<Job*> job_{nullptr};
  std::atomic<unsigned> generation_{0};
  std::atomic<int> inside_{0}, sleepers_{0};
  int workers_ = 0;
  std::mutex mutex_;
  std::condition_variable wake_;
};

// Never destroyed: detached workers outlive static destructors. A forked child inherits none of
// the workers and perhaps a locked mutex, so it starts afresh.
Pool* shared_pool = [] {
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] { shared_pool = new Pool; });
#endif
  return new Pool;
}();

}  // namespace

int available_threads() {
  const ThreadRole& role = thread_role();
  if (!role.call || role.in_parallel) return 1;
  if (role.call->threads == 0) role.call->threads = default_thread_count();
  return std::min(role.call->threads, kMostThreads);
}

void run_tasks(Index tasks, double total_cost, void (*run)(const void*, Index), const void* body) {
  const double useful = std::min(double(tasks), total_cost / kCostPerThread);
  const int threads = useful < 2 ? 1 : int(std::min(useful, double(available_threads())));
  if (threads > 1) {
    Job job;
    job.call = thread_role().call;
    job.run = run;
    job.body = body;
    job.threads = threads;
    for (int thread = 0; thread < threads; ++thread) {
      job.shares[thread].next.store(tasks * thread / threads, std::memory_order_relaxed);
      job.shares[thread].end = tasks * (thread + 1) / threads;
    }
    if (shared_pool->try_run(job)) {
      if (job.error) std::rethrow_exception(job.error);
      return checkpoint();
    }
  }
  for (Index task = 0; task < tasks; ++task) {
    checkpoint();
    run(body, task);
  }
}

}  // namespace rprox
