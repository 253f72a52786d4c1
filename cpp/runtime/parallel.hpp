#pragma once

#include <algorithm>

#include "runtime/call.hpp"

namespace rprox {

// Costs throughout the core are rough nanoseconds on one core. They only steer threading.

// Another library's OpenMP threads spin for milliseconds after its work, and would compete with
// ours. Given its GOMP_parallel, loops that this thread starts run on those instead. Null ends
// that.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
void borrow_threads(OpenMpParallel team);

void run_tasks(Index tasks, double total_cost, void (*run)(const void*, Index), const void* body);

// Calls body(task) for every task, on several threads where that pays. An exception ends this
// loop alone, and comes out here.
template <class Body>
void parallel_for(Index tasks, double total_cost, const Body& body) {
  if (tasks == 1) return body(Index(0));
  run_tasks(
      tasks, total_cost, [](const void* b, Index task) { (*static_cast<const Body*>(b))(task); },
      &body);
}

// Consecutive ranges of items. The split never depends on the thread count, so sums taken chunk
// by chunk and then in chunk order are bit-identical for every count.
struct Chunks {
  static constexpr double kChunkCost = 8e3;

  Chunks(Index item_count, double item_cost, Index multiple = 8,
         Index most = std::numeric_limits<Index>::max() / 2)
      : items(item_count), cost(item_cost * double(item_count)) {
    // A few chunks share out evenly only if their number is a power of two.
    Index wanted = std::max<Index>(1, Index(std::min(cost / kChunkCost, double(most))));
    while (wanted < 64 && (wanted & (wanted - 1))) wanted &= wanted - 1;
    length = std::max<Index>(1, divide_up(divide_up(items, wanted), multiple)) * multiple;
    count = divide_up(items, length);
  }

  // Calls body(chunk, first item, items in the chunk).
  template <class Body>
  void run(const Body& body) const {
    parallel_for(count, cost, [&](Index chunk) {
      body(chunk, chunk * length, std::min(length, items - chunk * length));
    });
  }

  Index items, length, count;
  double cost;
};

// Calls solve(first, count) for ranges of independent problems, given the cost of one pass over the
// data of each. A few large ones share the threads better one after the other.
template <class Solve>
void for_problem_ranges(Index count, double pass_cost, Index multiple, const Solve& solve) {
  if (pass_cost > 2e5 && count < 8 * available_threads() && multiple == 1) return solve(0, count);
  multiple = std::min(multiple, divide_up(std::max<Index>(count, 1), 4 * available_threads()));
  Chunks(count, 6 * pass_cost + 2e3, multiple).run([&](Index, Index first, Index used) {
    solve(first, used);
  });
}

template <class Solve>
void for_each_problem(Index count, double pass_cost, const Solve& solve) {
  for_problem_ranges(count, pass_cost, 1, [&](Index first, Index used) {
    for (Index k = first; k < first + used; ++k) solve(k);
  });
}

}  // namespace rprox
