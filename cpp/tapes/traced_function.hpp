#pragma once

// A traced function F with the tapes of its derivatives, each made when a thread first needs it.

#include <atomic>
#include <mutex>
#include <optional>

#include "tapes/differentiation.hpp"
#include "tapes/tape.hpp"

namespace rprox {

// `gradient` is for a single output, which comes first. With y the factors and v the direction, the
// next three are J^T y, J v, and the Hessian of <y, F> times v.
enum class TapeKind { value, gradient, vjp, jvp, hessian_product, jacobian, hessian };

class TracedFunction {
 public:
  struct Compiled {
    Tape tape;
    Pattern pattern;  // of a matrix
  };

  TracedFunction(const Trace& trace, const std::vector<Node>& results, Index point_size);

  // Throws TooLarge if that derivative would be.
  const Compiled& get(TapeKind which) const;

  const Index inputs, outputs;
  bool is_linear = true;

 private:
  Compiled derive(TapeKind which) const;

  Trace trace_;
  const std::vector<Node> results_;
  struct Slot {
    std::optional<Compiled> compiled;
    std::atomic<bool> is_ready{false};
    bool is_too_large = false;
  };
  mutable Slot slots_[int(TapeKind::hessian) + 1];
  mutable std::mutex mutex_;
};

}  // namespace rprox
