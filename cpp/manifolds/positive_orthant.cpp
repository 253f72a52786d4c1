// Euclidean space in the coordinates log(x): exp_p(v) = p e^v and log_p(q) = log(q / p) in the
// frame, each entry to a few epsilon of itself.

#include "manifolds/flat.hpp"

namespace rprox {
namespace {

class PositiveOrthant final : public Flat {
 public:
  explicit PositiveOrthant(Index n) : Flat(n, 4) { offers.cone = true; }

  void exp(Index count, Items p, Items v, double* out) const override {
    const auto exps = [](Lane x, Lane move) {
      const auto is_far = magnitude(move) > 700.0;
      Lane factors = exponential(move);
      for (int i = 0; i < kLanes && any(is_far); ++i) {
        if (is_far[i]) factors[i] = std::exp(move[i]);
      }
      return x * factors;
    };
    map_entries(count, out, exps, p, v);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    const auto log_ratios = [](Lane x, Lane y) {
      const Lane ratio = y / x;
      const auto is_near = (ratio > 0.5) & (ratio < 2.0),
                 is_far = (ratio < 1e-300) | (ratio > 1e300);
      Lane logs =
          shifted_logarithm(is_near ? splat<Lane>(1.0) : Lane{}, is_near ? (y - x) / x : ratio);
      for (int i = 0; i < kLanes && any(is_far); ++i) {
        if (is_far[i]) logs[i] = std::log(y[i]) - std::log(x[i]);
      }
      return logs;
    };
    map_entries(count, out, log_ratios, p, q);
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    const Vector logs(count * size);
    log(count, p, q, logs);
    for (Index i = 0; i < count; ++i) out[i] = length(size, logs + i * size);
  }
  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    map_entries(count, out, [](Lane x, Lane v) { return v / x; }, p, ambient);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    map_entries(count, out, [](Lane x, Lane u) { return u * x; }, p, v);
  }
  void transport_ambient(Index count, Items p, Items q, Items v, double* out) const override {
    map_entries(count, out, [](Lane x, Lane y, Lane u) { return u / x * y; }, p, q, v);
  }
  void check(Index count, Items x, double epsilon, Defect* out) const override {
    bool is_inside = count > 0 && x.is_packed(size);
    if (is_inside) {
      for_lanes(count * size, [&](auto read, Index, Index slots) RPROX_INLINE {
        const Lane entries = read(x[0]);
        is_inside &= slot_bits((entries > 0.0) & (entries < kInfinity)) == (1u << slots) - 1;
      });
    }
    is_inside ? void(std::fill_n(out, count, Defect::none)) : Flat::check(count, x, epsilon, out);
  }

  void exp_one(In p, In v, double* out) const override { exp(1, p, v, out); }
  void log_one(In p, In q, double* out) const override { log(1, p, q, out); }
  void retract_one(In p, In v, double* out) const override {
    for (Index i = 0; i < size; ++i) out[i] = p[i] + p[i] * v[i];
  }
  void gradient_to_frame_one(In p, In euclidean, double* out) const override {
    from_frame(1, p, euclidean, out);
  }
  void gradient_from_frame_one(In p, In v, double* out) const override { to_frame(1, p, v, out); }
  Defect check_one(In x, double) const override {
    return *std::min_element(x, x + size) > 0 ? Defect::none : Defect::outside;
  }
  void project_one(In x, double* out) const override {
    const double norm = length(size, x), floor = norm > 0 ? kEpsilon * norm : 1;
    for (Index i = 0; i < size; ++i) out[i] = x[i] > 0 ? x[i] : floor;
  }
  double log_determinant(In x) const override {
    double sum = 0;
    for (Index i = 0; i < size; ++i) sum += std::log(x[i]);
    return sum;
  }
  double resolution(In) const override { return kEpsilon * std::sqrt(double(size)); }

 private:
  // Short points share a Lane. No slot depends on its neighbours.
  template <class Operation, class... Operands>
  void map_entries(Index count, double* out, const Operation& operation, Operands... items) const {
    const auto map = [&](Index entries, double* to, auto... from) {
      for_lanes(entries, [&](auto read, Index at, Index slots) RPROX_INLINE {
        store_first(to + at, operation(read(from)...), slots);
      });
    };
    if (count > 1 && (items.is_packed(size) && ...)) return map(count * size, out, items[0]...);
    for (Index i = 0; i < count; ++i) map(size, out + i * size, items[i]...);
  }
};

const ManifoldRegistration kPositiveOrthant{
    "positive_orthant", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<PositiveOrthant>(settings.integer("n"));
    }};

}  // namespace
}  // namespace rprox
