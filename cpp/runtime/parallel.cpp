#include "runtime/parallel.hpp"

#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace rprox {
namespace {

constexpr int kMostThreads = 256;
constexpr double kCostPerThread = 12e3;  // below this, handing work over costs more than it saves
constexpr double kShortLoopCost = 3e7;   // a few time slices
constexpr double kSpinSeconds = 3e-4;    // bridges the serial part between two passes of a solver

// After the first moments, gives way to a thread that shares the core.
void relax([[maybe_unused]] double waited) {
#if defined(__x86_64__)
  if (waited < 1e-5) return __builtin_ia32_pause();
#endif
  std::this_thread::yield();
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
    } catch (const ProblemFailure&) {
      fail(false);
    } catch (...) {
      fail(true);
    }
  }

  // The first error counts, but one that ends a single problem must not swallow Ctrl-C.
  void fail(bool ends_call) {
    const std::lock_guard<std::mutex> lock(mutex);
    if (!error || (ends_call && !error_ends_call)) {
      error = std::current_exception();
      error_ends_call = ends_call;
    }
    failed = true;
  }

  // Returns the number of tasks that this thread ran.
  Index serve(int thread) noexcept {
    const RoleScope scope({call, thread == 0, &failed});
    Index done = 0;
    guarded([&] {
      for (int offset = 0; offset < threads; ++offset) {
        Share& share = shares[(thread + offset) % threads];
        for (Index task; (task = share.next.fetch_add(1, std::memory_order_relaxed)) < share.end;
             ++done) {
          checkpoint();
          run(body, task);
        }
      }
    });
    return done;
  }

  Call* call;
  void (*run)(const void*, Index);
  const void* body;
  Index tasks;
  int threads;
  std::atomic<bool> failed{false};
  std::mutex mutex;
  std::exception_ptr error;
  bool error_ends_call = false;
  Share shares[kMostThreads];
};

// A job is offered to each worker that it needs, so the others sleep on. An offer that is not
// taken in time is withdrawn, so nobody waits for a thread that has no core.
class alignas(64) Worker {
 public:
  void offer(Job& job) {
    job_ = &job;
    state_ = State::offered;
    if (!asleep_) return;
    {
      const std::lock_guard<std::mutex> lock(mutex_);
    }
    wake_.notify_one();
  }

  // False while the worker is still on the job.
  bool withdraw() {
    State state = state_;
    return state == State::idle ||
           (state == State::offered && state_.compare_exchange_strong(state, State::idle));
  }

  void work(int thread) {
    for (;;) {
      await_offer();
      State offered = State::offered;
      if (!state_.compare_exchange_strong(offered, State::busy)) continue;
      job_->serve(thread);
      state_ = State::idle;
    }
  }

 private:
  enum class State { idle, offered, busy };

  void await_offer() {
    const auto offered = [&] { return state_ == State::offered; };
    const double start = monotonic_seconds();
    for (double waited = 0; waited < kSpinSeconds; waited = monotonic_seconds() - start) {
      if (offered()) return;
      relax(waited);
    }
    std::unique_lock<std::mutex> lock(mutex_);
    asleep_ = true;
    wake_.wait(lock, offered);
    asleep_ = false;
  }

  std::atomic<State> state_{State::idle};
  std::atomic<bool> asleep_{false};
  Job* job_ = nullptr;
  std::mutex mutex_;
  std::condition_variable wake_;
};

class Pool {
 public:
  // False if another call holds the pool, or if threads have lately been slower than none.
  bool try_run(Job& job, bool is_short) {
    if (taken_.exchange(true)) return false;
    const double start = monotonic_seconds();
    const bool worthwhile = !is_short || start >= resume_time_;
    if (worthwhile) {
      const int helpers = grow(job.threads - 1);
      for (int i = 0; i < helpers; ++i) workers_[i]->offer(job);
      const double begun = monotonic_seconds();
      const Index own_tasks = job.serve(0);
      const double finished = monotonic_seconds();
      for (int i = 0; i < helpers; ++i) wait_for(*workers_[i], job, finished);
      if (own_tasks > 0 && !job.error) {
        const double now = monotonic_seconds();
        const double alone = (finished - begun) * double(job.tasks) / double(own_tasks);
        account(alone - (now - start), now);
      }
    }
    taken_ = false;
    return worthwhile;
  }

 private:
  int grow(int wanted) {
    try {
      for (; started_ < wanted; ++started_) {
        if (!workers_[started_]) workers_[started_] = new Worker;
        std::thread thread(&Worker::work, workers_[started_], started_ + 1);
#ifdef __linux__
        pthread_setname_np(thread.native_handle(), "rprox");
#endif
        thread.detach();
      }
    } catch (const std::exception&) {
      // The threads that exist take over the missing ones' shares.
    }
    return std::min(started_, wanted);
  }

  static void wait_for(Worker& worker, Job& job, double since) {
    const RoleScope scope({job.call, true, &job.failed});
    while (!worker.withdraw()) {
      const double waited = monotonic_seconds() - since;
      if (waited < 0.02) {
        relax(waited);
      } else {
        std::this_thread::sleep_for(std::chrono::microseconds(200));
        job.guarded(checkpoint);
      }
    }
  }

  // A worker that loses its core in the middle of a task holds everyone up for a time slice. When
  // such losses pass the recent gains, short loops run on one thread for ten times the loss.
  void account(double seconds_saved, double now) {
    constexpr double kMostCredit = 0.01, kLeastLoss = 3e-4, kLongestPause = 0.1;
    credit_ = std::min(credit_ + seconds_saved, kMostCredit);
    if (credit_ > -kLeastLoss) return;
    resume_time_ = now + std::min(-10 * credit_, kLongestPause);
    credit_ = 0;
  }

  std::atomic<bool> taken_{false};
  Worker* workers_[kMostThreads] = {};
  int started_ = 0;
  double credit_ = 0, resume_time_ = 0;
};

// Never destroyed: detached workers outlive static destructors. A forked child inherits none of
// the workers and perhaps a locked mutex, so it starts afresh.
Pool* shared_pool = [] {
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] { shared_pool = new Pool; });
#endif
  return new Pool;
}();

thread_local OpenMpParallel borrowed_team = nullptr;

// The team keeps its own size, since changing that would end threads and start them again.
void run_on_team(Job& job) {
  struct Members {
    Job& job;
    std::thread::id caller;
    std::atomic<int> helpers{0};
  } members{job, std::this_thread::get_id()};
  const auto join = [](void* data) {
    Members& all = *static_cast<Members*>(data);
    const int thread = std::this_thread::get_id() == all.caller ? 0 : ++all.helpers;
    if (thread < all.job.threads) all.job.serve(thread);
  };
  borrowed_team(join, &members, 0, 0);
}

}  // namespace

void borrow_threads(OpenMpParallel team) { borrowed_team = team; }

void run_tasks(Index tasks, double total_cost, void (*run)(const void*, Index), const void* body) {
  const double useful =
      std::min({double(tasks), total_cost / kCostPerThread, double(kMostThreads)});
  const int threads = useful < 2 ? 1 : int(std::min(useful, double(available_threads())));
  if (threads > 1) {
    Job job;
    job.call = thread_role().call;
    job.run = run;
    job.body = body;
    job.tasks = tasks;
    job.threads = threads;
    for (int thread = 0; thread < threads; ++thread) {
      job.shares[thread].next.store(tasks * thread / threads, std::memory_order_relaxed);
      job.shares[thread].end = tasks * (thread + 1) / threads;
    }
    if (borrowed_team) run_on_team(job);
    if (borrowed_team || shared_pool->try_run(job, total_cost < kShortLoopCost)) {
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
