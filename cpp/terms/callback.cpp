#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

class CallbackTerm final : public Term {
 public:
  CallbackTerm(const Manifold& manifold, Callbacks callbacks)
      : manifold_(manifold), user_(std::move(callbacks)) {}

  Evaluation evaluate(const double* x, double* out) override {
    const double value = user_.value(x);
    if (out && std::isfinite(value)) {
      gradient(x, out);
    } else if (out) {
      std::fill_n(out, manifold_.size, kNaN);
    }
    return {value};
  }

  bool gradient_is_free() const override { return false; }

  void gradient(const double* x, double* out) override {
    const Vector ambient(manifold_.size);
    user_.gradient(x, ambient);
    if (!all_finite(manifold_.size, ambient)) {
      std::fill_n(out, manifold_.size, kNaN);
    } else if (user_.euclidean) {
      manifold_.gradient_to_frame(1, x, ambient.data(), out);
    } else {
      manifold_.to_frame(1, x, ambient.data(), out);
    }
  }

  void prox(const double* x, double step, double* out) override { user_.prox(x, step, out); }

 private:
  const Manifold& manifold_;
  Callbacks user_;
};

}  // namespace

TermPointer make_callback_term(const Manifold& manifold, Callbacks callbacks) {
  return std::make_unique<CallbackTerm>(manifold, std::move(callbacks));
}

}  // namespace rprox
