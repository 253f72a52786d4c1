// Euclidean space, and the positive orthant, which is Euclidean in logarithmic coordinates.

#include "linalg/soft_threshold.hpp"
#include "manifolds/geometries.hpp"
#include "manifolds/pointwise.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

class Flat : public PointwiseManifold {
 public:
  Flat(Index n, double cost_per_coordinate) {
    size = n;
    cost = 8 + cost_per_coordinate * double(n);
    check_cost = 4 + 0.3 * double(n);
  }

  double dist_one(In p, In q) const final {
    const Vector v(size);
    log_one(p, q, v);
    return length(size, v);
  }
  void transport_one(In, In, In v, Index vectors, double* out) const final {
    copy(vectors * size, v, out);
  }
};

class Euclidean final : public Flat {
 public:
  explicit Euclidean(Index n) : Flat(n, 0.5) {}

  void exp_one(In p, In v, double* out) const override { combine(size, 1, p, 1, v, out); }
  void log_one(In p, In q, double* out) const override { combine(size, 1, q, -1, p, out); }
  Defect check_one(In, double) const override { return Defect::none; }
  void project_one(In x, double* out) const override { copy(size, x, out); }
  double resolution(In x) const override { return kEpsilon * length(size, x); }
  void l1_prox(In x, double weight, double* out) const override {
    soft_threshold(size, x, weight, out);
  }
};

class PositiveOrthant final : public Flat {
 public:
  explicit PositiveOrthant(Index n) : Flat(n, 10) {}

  void exp_one(In p, In v, double* out) const override {
    for (Index i = 0; i < size; ++i) out[i] = p[i] * std::exp(v[i]);
  }
  void log_one(In p, In q, double* out) const override {
    for (Index i = 0; i < size; ++i) {
      const double ratio = q[i] / p[i];
      if (ratio > 0.5 && ratio < 2) {
        out[i] = std::log1p((q[i] - p[i]) / p[i]);
      } else {
        out[i] = std::isnormal(ratio) ? std::log(ratio) : std::log(q[i]) - std::log(p[i]);
      }
    }
  }
  void retract_one(In p, In v, double* out) const override {
    for (Index i = 0; i < size; ++i) out[i] = p[i] + p[i] * v[i];
  }
  void to_frame_one(In p, In ambient, double* out) const override {
    for (Index i = 0; i < size; ++i) out[i] = ambient[i] / p[i];
  }
  void from_frame_one(In p, In v, double* out) const override {
    for (Index i = 0; i < size; ++i) out[i] = v[i] * p[i];
  }
  void gradient_to_frame_one(In p, In euclidean, double* out) const override {
    from_frame_one(p, euclidean, out);
  }
  void gradient_from_frame_one(In p, In v, double* out) const override { to_frame_one(p, v, out); }
  Defect check_one(In x, double) const override {
    return *std::min_element(x, x + size) > 0 ? Defect::none : Defect::outside;
  }
  void project_one(In x, double* out) const override {
    const double norm = length(size, x), floor = norm > 0 ? kEpsilon * norm : 1;
    for (Index i = 0; i < size; ++i) out[i] = x[i] > 0 ? x[i] : floor;
  }
  double resolution(In) const override { return kEpsilon * std::sqrt(double(size)); }
};

}  // namespace

ManifoldPointer make_euclidean(Index size) { return std::make_shared<Euclidean>(size); }
ManifoldPointer make_positive_orthant(Index n) { return std::make_shared<PositiveOrthant>(n); }

}  // namespace rprox
