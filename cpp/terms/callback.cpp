#include <rprox.h>

#include "linalg/level1.hpp"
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

void require_success(int code, const char* function) {
  if (code == 0) return;
  throw ProblemFailure(std::string("the compiled ") + function + " returned error code " +
                       std::to_string(code));
}

struct CompiledFunctions {
  Callbacks bind(std::size_t size, std::size_t problem) const {
    Callbacks callbacks;
    callbacks.value = [*this, size, problem](const double* x) {
      double out = kNaN;
      require_success(value(x, size, problem, data, &out), "value");
      return out;
    };
    callbacks.gradient = [*this, size, problem](const double* x, double* out) {
      std::fill_n(out, size, kNaN);
      require_success(gradient(x, size, problem, data, out), "gradient");
    };
    callbacks.prox = [*this, size, problem](const double* x, double step, double* out) {
      std::fill_n(out, size, kNaN);
      require_success(prox(x, size, step, problem, data, out), "prox");
    };
    callbacks.euclidean = euclidean;
    return callbacks;
  }

  rprox_value_fn value;
  rprox_gradient_fn gradient;
  rprox_prox_fn prox;
  bool euclidean;
  void* data;
};

TermPlan plan_compiled(const Manifold& manifold, ProblemSettings& settings) {
  const CompiledFunctions functions{
      reinterpret_cast<rprox_value_fn>(settings.integer("value")),
      reinterpret_cast<rprox_gradient_fn>(settings.integer("gradient")),
      reinterpret_cast<rprox_prox_fn>(settings.integer("prox")), settings.flag("euclidean"),
      reinterpret_cast<void*>(settings.integer("data"))};
  const auto build = [&manifold, functions](Index k) {
    return ScaledTerm{1, make_callback_term(
                             manifold, functions.bind(std::size_t(manifold.size), std::size_t(k)))};
  };
  return {build, manifold.cost + 1e3};
}
const TermRegistration kCompiled{"compiled", plan_compiled};

}  // namespace

TermPointer make_callback_term(const Manifold& manifold, Callbacks callbacks) {
  return std::make_unique<CallbackTerm>(manifold, std::move(callbacks));
}

}  // namespace rprox
