// Euclidean space in the coordinates log(x): exp_p(v) = p e^v and log_p(q) = log(q / p) in the
// frame, each entry to a few epsilon of itself.

#include "manifolds/flat.hpp"

namespace rprox {
namespace {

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

const ManifoldRegistration kPositiveOrthant{
    "positive_orthant", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<PositiveOrthant>(settings.integer("n"));
    }};

}  // namespace
}  // namespace rprox
