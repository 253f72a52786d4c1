// Positive definite matrices, flat in their logarithms: in the frame, log_p(q) = logm q - logm p.
// Each logm is as accurate as a log on SPD at a multiple of the identity.

#include "linalg/products.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/spd/symmetric_frames.hpp"

namespace rprox {
namespace {

class LogEuclidean final : public SymmetricFrames {
 public:
  explicit LogEuclidean(Index order) : SymmetricFrames(order), identity_(n * n, 0.0) {
    chart_size = size;
    offers.derivatives = true;
    for (Index i = 0; i < n; ++i) identity_[i * (n + 1)] = 1;
  }

  // A power of two is taken out, so that the error does not grow with the unit.
  void logarithms(Index count, Items x, double* out) const {
    if (x.stride == 0 && count > 1) {
      logarithms(1, x, out);
      return collect(count - 1, size, out, out + size);
    }
    const Vector scaled(count * size), exponents(count);
    for (Index i = 0; i < count; ++i) {
      double sum = 0;
      for (Index k = 0; k < n; ++k) sum += std::logb(x[i][k * (n + 1)]);
      exponents[i] = std::round(sum / double(n));
      scale(size, std::exp2(-exponents[i]), x[i], scaled + i * size);
    }
    spd_->log(count, identity_.data(), {scaled, size}, out);
    for (Index i = 0; i < count; ++i)
      add_scaled<double>(size, exponents[i] * std::log(2.0), identity_, out + i * size);
  }

  void exponentials(Index count, const double* logs, double* out) const {
    spd_->exp(count, identity_.data(), {logs, size}, out);
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    const Vector logs(count * size);
    logarithms(count, p, logs);
    for (Index i = 0; i < count; ++i) add_scaled(size, 1.0, v[i], logs + i * size);
    exponentials(count, logs, out);
    for (Index i = 0; i < count; ++i) {
      if (length(size, v[i]) == 0) spd_->to_tangent(1, p[i], p[i], out + i * size);
    }
  }

  void log(Index count, Items p, Items q, double* out) const override {
    const Vector from(count * size);
    logarithms(count, p, from);
    logarithms(count, q, out);
    for (Index i = 0; i < count; ++i)
      subtract(p[i], q[i], from + i * size, out + i * size, out + i * size);
  }

  // Equal matrices are at distance 0, whichever way their logarithms were rounded.
  void subtract(const double* p, const double* q, const double* log_p, const double* log_q,
                double* out) const {
    std::equal(p, p + size, q) ? zero(size, out) : combine(size, 1, log_q, -1, log_p, out);
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    const Vector logs(count * size);
    log(count, p, q, logs);
    for (Index i = 0; i < count; ++i) out[i] = length(size, logs + i * size);
  }

  void transport(Index count, Items, Items, Items v, Index vectors, double* out) const override {
    collect(count, vectors * size, v, out);
  }

  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    differentiate(count, p, ambient, false, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    differentiate(count, p, v, true, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    from_frame(count, p, euclidean, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    to_frame(count, p, v, out);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    spd_->check(count, x, epsilon, out);
  }
  void project(Index count, Items x, double* out) const override { spd_->project(count, x, out); }
  double resolution(const double* x) const override {
    return spd_->resolution(x) + kEpsilon * double(n) * (4 + std::abs(std::log(*x)));
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override;

 private:
  // In the eigenbasis of logm p, the differential of expm multiplies entry (i, j) by
  // (e^l_i - e^l_j) / (l_i - l_j), and that of logm divides by it.
  void differentiate(Index count, Items p, Items v, bool of_exp, double* out) const {
    const Vector log(size), values(n), vectors(size), work(size);
    to_tangent(count, p, v, out);
    for (Index k = 0; k < count; ++k, out += size) {
      if (k == 0 || p[k] != p[k - 1]) {
        logarithms(1, p[k], log);
        symmetric_eigen<double>(n, log, values, vectors);
      }
      congruence<double, double>(n, plain<double>(vectors, n), out, work, out);
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j <= i; ++j) {
          const double half = 0.5 * (values[i] - values[j]);
          const double slope =
              std::exp(values[j] + half) * (half == 0 ? 1 : std::sinh(half) / half);
          out[j * n + i] = out[i * n + j] *= of_exp ? slope : 1 / slope;
        }
      }
      congruence<double, double>(n, adjoint<double>(vectors, n), out, work, out);
      mirror_lower(n, out);
    }
  }

  const Vector identity_;
};

// Takes the logarithms of the points once, and keeps them.
class LogEuclideanDistanceSum final : public DistanceSum {
 public:
  LogEuclideanDistanceSum(const LogEuclidean& space, const WeightedPoints& points)
      : DistanceSum(space, points),
        space_(space),
        size(space.size),
        logs_(points.count * size),
        here_(size) {
    Chunks(data.count, space.cost, space.group).run([&](Index, Index first, Index count) {
      space.logarithms(count, data.points.from(first), logs_ + first * size);
    });
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    space_.logarithms(1, x, here_);
    return DistanceSum::evaluate(x, squared, gradient);
  }

 private:
  void take_logs(const double* x, Index first, Index count, double* out) const override {
    for (Index i = first; i < first + count; ++i, out += size)
      space_.subtract(x, data.points[i], here_, logs_ + i * size, out);
  }

  bool centroid(double* out) const override {
    const Vector average(size, 0.0);
    for (Index i = 0; i < data.count; ++i)
      add_scaled<double>(size, data.weight(i), logs_ + i * size, average);
    space_.exponentials(1, average, out);
    return space_.contains(out);
  }

  const LogEuclidean& space_;
  const Index size;
  const Vector logs_, here_;
};

std::unique_ptr<DistanceSum> LogEuclidean::distance_sum(const WeightedPoints& points) const {
  return std::make_unique<LogEuclideanDistanceSum>(*this, points);
}

const ManifoldRegistration kLogEuclidean{
    "log_euclidean", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<LogEuclidean>(settings.integer("n"));
    }};

}  // namespace
}  // namespace rprox
