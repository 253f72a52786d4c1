#include "linalg/soft_threshold.hpp"
#include "manifolds/flat.hpp"

namespace rprox {
namespace {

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

const ManifoldRegistration kEuclidean{
    "euclidean", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<Euclidean>(product(settings.shape("shape")));
    }};

}  // namespace
}  // namespace rprox
