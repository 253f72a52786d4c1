// The centre of the smallest ball. With L_i = log_x(q_i), weights w on the simplex maximise
// sum w_i |L_i|^2 / 2 - |sum w_i L_i|^2 / (2 rho), and the step is sum w_i L_i / rho. rho is the
// curvature of sum w_i d_i^2 / 2 along the last step, and at least 1.

#include "centers/ball_judge.hpp"
#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "solvers/ridges.hpp"
#include "solvers/solver.hpp"
#include "terms/point_sum.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index most_numbers = Index(1) << 21, least_logs = 64;  // of the logs that are kept: 16 MB
  Index stall_window = 20;  // the method converges within a few steps or not at all
  // There is no line search. So many steps without a smaller residual double the least rho.
  double idle_steps = 3, most_least_rho = 64;
} kBallTuning;

class EnclosingBall {
 public:
  EnclosingBall(const Manifold& manifold, const Term& f, Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        data_(required(f.offers.point_sum).points()),
        monitor_(monitor),
        judge_(manifold, f, monitor),
        room_(std::min(data_.count,
                       std::max<Index>(kBallTuning.most_numbers / size, kBallTuning.least_logs))),
        x_(size),
        next_(size),
        move_(size),
        pull_(size),
        bounds_(data_.count, kInfinity) {}

  void run() {
    monitor_.write_start(x_);
    monitor_.stall_window = kBallTuning.stall_window;
    double least_rho = 1, least_residual = kInfinity;
    for (double step = kNaN, moved = kNaN, idle = 0;; std::swap(x_, next_)) {
      const double radius = survey(std::isnan(moved) ? 0 : moved);
      if (!std::isfinite(radius)) return monitor_.abandon(Status::non_finite, Fault::value);
      if (std::isnan(moved)) begin(radius);
      if (moved > 0 && !std::isnan(step)) rho_ = std::max(secant_curvature(moved), least_rho);
      choose_weights(radius);
      const Report report = judge_.examine(x_, radius, logs_, combination_);
      const double residual = report.residual;
      if (residual <= std::max(monitor_.tolerance(), 1e-12) && leave_ridges(radius)) {
        step = kNaN, moved = manifold_.distance(x_, next_);
        continue;
      }
      if (monitor_.done(judge_, report, {step, std::isnan(step) ? kNaN : moved})) return;
      scale<double>(size, 1 / rho_, pull_, move_);
      idle = residual < 0.9 * least_residual ? 0 : idle + 1;
      least_residual = std::min(least_residual, residual);
      if (idle >= kBallTuning.idle_steps && manifold_.least_curvature < 0)
        least_rho = std::min(2 * least_rho, kBallTuning.most_least_rho), idle = 0;
      manifold_.exp(1, x_.data(), move_.data(), next_);
      step = 1 / rho_;
      moved = manifold_.norm_at(x_, move_);
    }
  }

 private:
  // Sets `next_` beside the ridges of the farthest points. A run that comes back with no smaller
  // radius has its minimum beside one.
  bool leave_ridges(double radius) {
    if (!may_be_ridge(manifold_, radius) || !(radius < radius_on_ridge_ - monitor_.accuracy()))
      return false;
    radius_on_ridge_ = radius;
    copy<double>(size, x_, next_);
    bool moved = false;
    for (const Index i : support_) moved |= step_over_ridge(manifold_, next_, data_.points[i]);
    return moved;
  }

  void begin(double radius) {
    const double curvature = -manifold_.least_curvature;
    if (curvature > 0 && curvature < kInfinity)
      rho_ = std::sqrt(1 + 0.25 * curvature * radius * radius);
  }

  template <class Body>
  void over(const std::vector<Index>& chosen, const Body& body) const {
    Chunks(Index(chosen.size()), manifold_.cost, manifold_.group)
        .run([&](Index, Index first, Index count) {
          const Buffer<Index> rows(count);
          for (Index k = 0; k < count; ++k) {
            const Index i = chosen[std::size_t(first + k)];
            rows[k] = data_.points.index ? data_.points.index[i] : i;
          }
          body(first, count, Items(data_.points.data, data_.points.stride, rows));
        });
  }

  // Takes the logs of the last support and of the points that may be farthest, and returns the
  // radius. By the triangle inequality, the others cannot come near it.
  double survey(double moved) {
    ++monitor_.outcome.evaluations;
    for (const Index i : support_) bounds_[i] = -1;
    std::vector<Index> others;
    for (Index i = 0; i < data_.count; ++i) {
      if (bounds_[i] < 0) continue;
      bounds_[i] += moved;
      if (bounds_[i] >= radius_ * (1 - 1e-6) - 2 * moved) others.push_back(i);
    }
    if (Index(others.size()) > room_) {
      over(others, [&](Index first, Index count, Items points) {
        const Vector distances(count);
        manifold_.dist(count, x_.data(), points, distances);
        for (Index k = 0; k < count; ++k) bounds_[others[std::size_t(first + k)]] = distances[k];
      });
      if (!all_finite(data_.count, bounds_)) return kNaN;
      const auto farther = [&](Index a, Index b) {
        return std::pair(bounds_[a], a) > std::pair(bounds_[b], b);
      };
      std::nth_element(others.begin(), others.begin() + room_, others.end(), farther);
      others.resize(std::size_t(room_));
    }
    chosen_ = support_;
    chosen_.insert(chosen_.end(), others.begin(), others.end());
    logs_ = Vector(Index(chosen_.size()) * size);
    over(chosen_, [&](Index first, Index count, Items points) {
      manifold_.log(count, x_.data(), points, logs_ + first * size);
      for (Index k = first; k < first + count; ++k)
        bounds_[chosen_[std::size_t(k)]] = manifold_.norm_at(x_, logs_ + k * size);
    });
    radius_ = *std::max_element(bounds_.data(), bounds_ + data_.count);
    return all_finite(data_.count, bounds_) ? radius_ : kNaN;
  }

  // `next_` holds the previous point, and the first logs are those of its support.
  double secant_curvature(double moved) const {
    if (moved < 1e3 * manifold_.resolution(x_) + 1e-12 * radius_ || manifold_.least_curvature >= 0)
      return rho_;
    const Vector back(size), pull(size, 0.0);
    manifold_.log(1, x_.data(), next_.data(), back);
    for (std::size_t k = 0; k < support_.size(); ++k)
      add_scaled<double>(size, combination_.weights[k], logs_ + Index(k) * size, pull);
    return rho_ + manifold_.inner_at(x_, pull, back) / (moved * moved);
  }

  // Sets `pull_` to sum w_i L_i.
  void choose_weights(double radius) {
    const Index count = Index(chosen_.size());
    const Vector offsets(count);
    // In units of the radius, so that no square leaves the range.
    const double unit = radius > 0 ? std::ldexp(1.0, std::ilogb(radius)) : 1;
    scale<double>(count * size, 1 / unit, logs_, logs_);
    for (Index k = 0; k < count; ++k) {
      const double distance = bounds_[chosen_[std::size_t(k)]];
      offsets[k] = 0.5 * rho_ * ((distance - radius) / unit) * ((distance + radius) / unit);
    }
    combination_ = solve_simplex_qp(manifold_, x_, count, logs_, offsets, pull_);
    scale<double>(size, unit, pull_, pull_);
    support_.clear();
    for (const Index k : combination_.support) {
      support_.push_back(chosen_[std::size_t(k)]);
      scale<double>(size, unit, logs_ + k * size, logs_ + k * size);
    }
  }

  const Manifold& manifold_;
  const Index size;
  const WeightedPoints& data_;
  Monitor& monitor_;
  BallJudge judge_;
  const Index room_;
  Vector x_, next_, move_, pull_, logs_;
  const Vector bounds_;  // on the distances, and exact for the chosen points
  std::vector<Index> chosen_, support_;
  ConvexCombination combination_;
  double rho_ = 1, radius_ = kInfinity, radius_on_ridge_ = kInfinity;
};

// The term is a sum of distances, which holds the points and gives the start.
Solver plan_enclosing_ball(const Manifold& manifold, ProblemSettings&) {
  return [&manifold](Index, Term& f, Term*, Monitor& monitor) {
    EnclosingBall(manifold, f, monitor).run();
  };
}
const SolverRegistration kEnclosingBall{"enclosing_ball", plan_enclosing_ball};

}  // namespace
}  // namespace rprox
