#include "tapes/traced_function.hpp"

#include <algorithm>

namespace rprox {
namespace {

constexpr Index kMostDerivedNodes = 20'000'000;

}  // namespace

TracedFunction::TracedFunction(const Trace& trace, const std::vector<Node>& results,
                               Index point_size)
    : inputs(point_size),
      outputs(Index(results.size())),
      trace_(kMostDerivedNodes),
      results_(trace_.take(trace, results)) {
  for (const Node result : results_) is_linear &= trace_[result].degree < 2;
}

const TracedFunction::Compiled& TracedFunction::get(TapeKind which) const {
  Slot& slot = slots_[int(which)];
  if (slot.is_ready.load(std::memory_order_acquire)) return *slot.compiled;
  const std::lock_guard<std::mutex> lock(mutex_);
  if (slot.is_too_large) throw TooLarge{};
  try {
    if (!slot.compiled) slot.compiled.emplace(derive(which));
  } catch (const TooLarge&) {
    slot.is_too_large = true;
    throw;
  }
  slot.is_ready.store(true, std::memory_order_release);
  return *slot.compiled;
}

// Each starts from a fresh copy of the trace, so its bits do not depend on which came before.
TracedFunction::Compiled TracedFunction::derive(TapeKind which) const {
  Trace trace = trace_;
  Pattern pattern;
  std::vector<Node> found = results_;
  if (which == TapeKind::gradient || (which == TapeKind::jacobian && outputs == 1)) {
    const std::vector<Node> gradient = pull_back(trace, results_, {Trace::kOne}, inputs);
    if (which == TapeKind::jacobian) found.clear();
    for (Place i = 0; i < inputs; ++i) {
      if (which == TapeKind::gradient || gradient[i] != Trace::kZero)
        found.push_back(gradient[i]), pattern.columns.push_back(i);
    }
    pattern.end_row();
  } else if (which == TapeKind::jacobian) {
    found = sparse_jacobian(trace, results_, pattern);
  } else if (which == TapeKind::jvp) {
    found = push_forward(trace, results_);
  } else if (which != TapeKind::value) {
    std::vector<Node> factors;
    for (Index i = 0; i < outputs; ++i) factors.push_back(trace.input(Source::factors, i));
    found = pull_back(trace, results_, factors, inputs);
    if (which == TapeKind::hessian_product) found = push_forward(trace, found);
    if (which == TapeKind::hessian) found = sparse_jacobian(trace, found, pattern);
  }
  // The upper half of a Hessian repeats the lower one.
  for (Place row = 0; which == TapeKind::hessian && row < inputs; ++row) {
    for (Index k = pattern.starts[row]; k < pattern.starts[row + 1] && pattern.columns[k] < row;
         ++k) {
      const Place other = pattern.columns[k],
                  *mirror = std::lower_bound(pattern.begin(other), pattern.end(other), row);
      if (mirror < pattern.end(other) && *mirror == row)
        found[mirror - pattern.columns.data()] = found[k];
    }
  }
  return {Tape(trace, found), std::move(pattern)};
}

}  // namespace rprox
