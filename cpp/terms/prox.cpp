#include "terms/prox.hpp"

#include "linalg/level1.hpp"

namespace rprox {
namespace {

// By Moreau's identity from the prox of h, and by its differences.
class MoreauConjugate final : public Conjugate {
 public:
  MoreauConjugate(Term& h, double factor, Index entries) : h_(h), factor_(factor), size(entries) {}

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    const Vector point(size), z(size);
    combine(size, 1, f, 1 / (sigma *= *shares), y, point);
    primal_prox(point, sigma, z);
    for (Index i = 0; i < size; ++i) out[i] = sigma * (point[i] - z[i]);
    // Rounding may leave a projection just outside its set.
    const double value = factor_ == 0 ? 0 : factor_ * h_.evaluate(z, nullptr).value;
    return value == kInfinity ? 0 : value;
  }

  // The prox bends within its step times the size of a subgradient, so the probe is far shorter.
  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* diagonal) override {
    std::fill_n(diagonal, size, 1.0);
    const auto point = shared_copy(size, f), moved = shared_copy(size, f);
    add_scaled<double>(size, 1 / (sigma *= *shares), y, *point);
    primal_prox(*point, sigma, *moved);
    combine(size, 1, *point, -1, *moved, *moved);
    const double probe =
        std::sqrt(kEpsilon * length(size, *point)) * std::sqrt(length(size, *moved));
    return [this, point, moved, sigma, probe](const double* v, double* out) {
      const double step = probe / length(size, v);
      if (!(step > 0 && step < kInfinity)) return zero(size, out);
      const Vector nearby(size);
      combine(size, 1, *point, step, v, nearby);
      primal_prox(nearby, sigma, out);
      for (Index i = 0; i < size; ++i) out[i] = ((nearby[i] - out[i]) - (*moved)[i]) / step;
    };
  }

 private:
  void primal_prox(const double* point, double sigma, double* out) {
    factor_ > 0 ? h_.offers.prox->prox(point, factor_ / sigma, out) : copy(size, point, out);
  }

  Term& h_;
  const double factor_;
  const Index size;
};

}  // namespace

void Prox::prox(const double*, double, double*) {
  throw std::logic_error("only the pieces of the term have a prox");
}

std::unique_ptr<Conjugate> make_conjugate(Term& h, double factor, Index size) {
  auto closed_form = required(h.offers.prox).conjugate(factor, size);
  return closed_form ? std::move(closed_form) : std::make_unique<MoreauConjugate>(h, factor, size);
}

}  // namespace rprox
