#include <rprox.h>

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "terms/hessian.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

class CallbackTerm final : public ProxTerm {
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
    const double* ambient = users_gradient(x);
    // Built-in geometries pass NaN on by themselves.
    if (!manifold_.offers.embedded && !all_finite(manifold_.size, ambient)) {
      std::fill_n(out, manifold_.size, kNaN);
    } else if (user_.euclidean) {
      manifold_.gradient_to_frame(1, x, ambient, out);
    } else {
      manifold_.to_frame(1, x, ambient, out);
    }
  }

  void prox(const double* x, double step, double* out) override { user_.prox(x, step, out); }

  void add_hessian(Hessian& hessian, double factor) override {
    const double* x = hessian.x;
    if (!point_) point_ = Vector(manifold_.size, kNaN);
    if (!std::equal(x, x + manifold_.size, point_.data())) users_gradient(x);
    if (!user_.euclidean) {
      const Vector here(manifold_.size);
      manifold_.to_frame(1, x, ambient_.data(), here);
      const auto field = [this](const double* at, double* out) { gradient(at, out); };
      return hessian.add_riemannian(factor,
                                    covariant_derivative(manifold_, x, hessian.probe, field, here));
    }
    const auto exact = [this, x](const double* v, double* out) { user_.hessian(x, v, out); };
    hessian.add_euclidean(
        factor, ambient_,
        user_.hessian ? exact : hessian.derivative_of(user_.gradient, manifold_.size, ambient_));
  }

 private:
  const double* users_gradient(const double* x) {
    if (!ambient_) ambient_ = Vector(manifold_.size);
    user_.gradient(x, ambient_);
    if (point_) copy(manifold_.size, x, point_.data());
    return ambient_;
  }

  const Manifold& manifold_;
  Callbacks user_;
  Vector ambient_, point_;  // the last gradient, and once a Hessian has asked, its point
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
