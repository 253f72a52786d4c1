// Further starts for a centre that may be only a local minimum. They race against the best point so
// far: a run ends as soon as it cannot win, or heads for that very point. None is reported.

#include <numeric>

#include "centers/global_minimum.hpp"
#include "linalg/level1.hpp"
#include "manifolds/distance_table.hpp"

namespace rprox {
namespace {

constexpr struct {
  // The budget, in passes over the points. The winner needs a few more to converge.
  double passes_per_first_pass = 2.2;
  Index least_passes = 8, least_large_passes = 3;  // the latter beyond the size of the sample
  Index sample_size = 128, table_size = 32;  // for the logs, and for all distances between points
  double optimism = 1.5;                     // a run may yet gain this times residual^2 / Hessian
  double kick_share = 0.3;  // of the distance to the farthest point, to leave a saddle
  double same_basin = 0.1;  // a run that gets this share of its way to the best point ends there
} kStarts;

constexpr std::size_t kMostRidges = 32;  // the bits of Crossing::crossed

class FurtherStarts {
 public:
  FurtherStarts(const Manifold& manifold, const Solver& solver, Index problem, Term& g, Term* h,
                Monitor& monitor, double* best)
      : manifold_(manifold),
        size(manifold.size),
        solver_(solver),
        problem_(problem),
        g_(g),
        h_(h),
        center_(g.offers.point_sum->center()),
        data_(g.offers.point_sum->points()),
        outcome_(monitor.outcome),
        origin_(monitor.answer()),
        best_(best),
        least_(outcome_.fun),
        budget_(outcome_.evaluations +
                std::max(Index(passes_per_first_pass() * double(outcome_.evaluations)),
                         data_.count > kStarts.sample_size ? kStarts.least_large_passes
                                                           : kStarts.least_passes)),
        race_(monitor.supervision()),
        start_(size),
        end_(size) {
    copy(size, origin_, best_);
    race_.progress = nullptr;
    race_.callback_sees_start = true;
    race_.callback = [this](Index, Index, const Report& report) { return is_decided(report); };
  }

  bool run() {
    // Too few of many points are far away to make another minimum of their sum.
    if (survey() < proof_radius(manifold_, center_) && center_ != Center::ball && !h_ &&
        data_.count > kStarts.sample_size) {
      return false;
    }
    const std::vector<std::pair<double, Index>> ranked = rank_data_points();
    auto next = ranked.begin();
    if (next != ranked.end() && next->first < least_) try_from(data_.points[next++->second]);
    leave_saddle();
    cross_ridges();
    for (; next != ranked.end() && may_go_on(); ++next) try_from(data_.points[next->second]);
    return least_ < outcome_.fun;
  }

 private:
  // The distance to a point falls again beyond its cut locus.
  struct Ridge {
    const double* log;
    double distance, slack, gain;  // the cost falls by `gain` for each unit beyond the slack
  };
  struct Crossing {
    double cost;
    std::uint32_t crossed;  // a bit for each ridge
  };

  // A ball that reaches a cut locus has many more local minima.
  double passes_per_first_pass() const {
    const bool is_cut = center_ == Center::ball && manifold_.may_be_cut(outcome_.farthest);
    return kStarts.passes_per_first_pass * (is_cut ? 2 : 1);
  }

  bool may_go_on() const { return outcome_.evaluations < budget_ && !is_proven_; }

  // Evenly spaced, with the heaviest point.
  std::vector<Index> sample(Index most) const {
    std::vector<Index> chosen(std::size_t(std::min(most, data_.count)));
    const Index count = Index(chosen.size());
    for (Index k = 0; k < count; ++k) chosen[std::size_t(k)] = k * data_.count / count;
    if (!std::binary_search(chosen.begin(), chosen.end(), data_.heaviest))
      chosen[0] = data_.heaviest;
    return chosen;
  }

  Buffer<Index> rows(const std::vector<Index>& chosen) const {
    Buffer<Index> found(Index(chosen.size()));
    for (std::size_t k = 0; k < chosen.size(); ++k)
      found[k] = data_.points.index ? data_.points.index[chosen[k]] : chosen[k];
    return found;
  }

  double total_weight(const std::vector<Index>& chosen) const {
    double sum = 0;
    for (const Index i : chosen) sum += data_.weight(i);
    return sum;
  }

  // Finds the ridges, and a typical eigenvalue of the Hessian. Returns the largest distance.
  double survey() {
    const std::vector<Index> chosen = sample(kStarts.sample_size);
    const Index count = Index(chosen.size());
    logs_ = Vector(count * size);
    manifold_.log(count, origin_, {data_.points.data, data_.points.stride, rows(chosen)}, logs_);
    ++outcome_.evaluations;
    const double total = total_weight(chosen), cut = manifold_.injectivity_radius;
    const double curvature = 0.5 * (manifold_.least_curvature + manifold_.greatest_curvature);
    const double across = 1 - 1 / double(manifold_.compressed_size());
    const bool is_median = center_ == Center::median;
    double flat = 0, farthest = 0;
    for (Index k = 0; k < count; ++k) {
      const double* log = logs_ + k * size;
      const double distance = manifold_.norm_at(origin_, log),
                   weight = data_.weight(chosen[std::size_t(k)]) / total;
      farthest = std::max(farthest, distance);
      if (is_median && distance <= 1e-6 * outcome_.fun) continue;
      const double angle = curvature > 0 ? std::min(distance * std::sqrt(curvature), 2.0) : 0;
      const double bend = angle > 0 ? angle / std::tan(angle) : 1;
      const double factor = is_median ? weight / distance : weight;
      flat += factor;
      hessian_ += factor * (across * bend + (is_median ? 0 : 1 - across));
      if (cut > 0 && distance > 0.5 * cut) {
        ridges_.push_back(
            {log, distance, std::max(cut - distance, 0.0), 2 * weight * (is_median ? 1 : cut)});
      }
    }
    hessian_ = std::max(hessian_, 0.2 * flat);
    return farthest;
  }

  // The costs at some data points, the least first, as far as those points tell them.
  std::vector<std::pair<double, Index>> rank_data_points() const {
    const std::vector<Index> chosen = sample(kStarts.table_size);
    const Index count = Index(chosen.size());
    const Buffer<Index> places = rows(chosen);
    const Items points(data_.points.data, data_.points.stride, places);
    const Vector table(count * count), weights(count);
    std::vector<std::pair<double, Index>> ranked;
    if (!pairwise_distances(manifold_, count, points, count, points, true, table)) return ranked;
    const double total = total_weight(chosen);
    for (Index k = 0; k < count; ++k) weights[k] = data_.weight(chosen[std::size_t(k)]) / total;
    for (Index i = 0; i < count; ++i) {
      double* row = table + i * count;
      for (Index k = 0; k < count && center_ == Center::mean; ++k) row[k] *= 0.5 * row[k];
      ranked.emplace_back(
          center_ == Center::ball ? *std::max_element(row, row + count) : dot(count, weights, row),
          chosen[std::size_t(i)]);
    }
    std::sort(ranked.begin(), ranked.end());
    return ranked;
  }

  // Data on an equator keep every gradient inside it. Distances are convex up to a quarter turn.
  void leave_saddle() {
    const double farthest = outcome_.farthest;
    if (farthest * std::sqrt(manifold_.greatest_curvature) < (0.5 + 1e-6) * kPi || !may_go_on())
      return;
    if (manifold_.greatest_curvature <= 0) return;
    const Vector move(size);
    manifold_.generic_direction(origin_, 3, move);
    scale<double>(size, kStarts.kick_share * std::min(farthest, manifold_.longest_step()), move,
                  move);
    try_move(move);
  }

  // Tries the minima of a model that is quadratic but for its ridges, the lowest first. Beyond a
  // set of ridges, the best move is minus the sum of their gains times their unit logs, over the
  // Hessian.
  void cross_ridges() {
    thin_out_ridges();
    const Index count = Index(ridges_.size());
    const Vector coupling(count * count);  // how far crossing one ridge carries toward another
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k <= i; ++k) {
        const Ridge &a = ridges_[std::size_t(i)], &b = ridges_[std::size_t(k)];
        const double cosine = manifold_.inner_at(origin_, a.log, b.log) / (a.distance * b.distance);
        coupling[i * count + k] = cosine * a.gain / hessian_;
        coupling[k * count + i] = cosine * b.gain / hessian_;
      }
    }
    std::vector<Crossing> found;
    const auto is_lower = [](const Crossing& a, const Crossing& b) { return a.cost < b.cost; };
    // Each round goes on from the best set so far.
    for (Crossing best{0, 0}, last{1, 0}; best.cost < last.cost;) {
      last = best;
      for (Index k = 0; k < 3 * count; ++k) {
        const double lengths[] = {1, double(count), -double(count)};
        const Crossing crossing = settle(coupling, last.crossed, k / 3, lengths[k % 3]);
        const auto is_same = [&](const Crossing& other) {
          return other.crossed == crossing.crossed;
        };
        if (!crossing.crossed || std::any_of(found.begin(), found.end(), is_same)) continue;
        found.push_back(crossing);
        best = std::min(best, crossing, is_lower);
      }
    }
    std::sort(found.begin(), found.end(), is_lower);
    const Vector move(size);
    for (const Crossing& crossing : found) {
      if (!may_go_on()) break;
      zero<double>(size, move);
      for (Index k = 0; k < count; ++k) {
        const Ridge& ridge = ridges_[std::size_t(k)];
        if (crossing.crossed >> k & 1)
          add_scaled<double>(size, -ridge.gain / (hessian_ * ridge.distance), ridge.log, move);
      }
      try_move(move);
    }
  }

  // Each that is kept stands for its neighbours in slack.
  void thin_out_ridges() {
    const std::size_t count = ridges_.size();
    if (count <= kMostRidges) return;
    std::sort(ridges_.begin(), ridges_.end(),
              [](const Ridge& a, const Ridge& b) { return a.slack < b.slack; });
    for (std::size_t k = 0; k < kMostRidges; ++k) {
      ridges_[k] = ridges_[k * count / kMostRidges];
      ridges_[k].gain *= double(count) / kMostRidges;
    }
    ridges_.resize(kMostRidges);
  }

  // Adds to the move beyond some ridges what one ridge's gain gives, so many times over. Then
  // alternates between the ridges that the move crosses and the best move beyond just those.
  Crossing settle(const double* coupling, std::uint32_t before, Index seed, double times) const {
    const Index count = Index(ridges_.size());
    double away[kMostRidges];
    const auto move_beyond = [&](std::uint32_t crossed) {
      std::fill_n(away, count, 0.0);
      for (Index i = 0; i < count; ++i) {
        for (Index k = 0; k < count && (crossed >> i & 1); ++k) away[k] += coupling[i * count + k];
      }
    };
    move_beyond(before);
    for (Index k = 0; k < count; ++k) away[k] += times * coupling[seed * count + k];
    if (times > 0) away[seed] = kInfinity;
    Crossing crossing{0, 0};
    for (int round = 0; round < 4; ++round) {
      std::uint32_t crossed = 0;
      for (Index k = 0; k < count; ++k)
        crossed |= std::uint32_t(away[k] > ridges_[std::size_t(k)].slack) << k;
      if (crossed == std::exchange(crossing.crossed, crossed)) break;
      move_beyond(crossed);
    }
    for (Index k = 0; k < count; ++k) {
      const Ridge& ridge = ridges_[std::size_t(k)];
      if (crossing.crossed >> k & 1) crossing.cost += ridge.gain * (ridge.slack - 0.5 * away[k]);
    }
    return crossing;
  }

  void try_move(const double* move) {
    manifold_.exp(1, origin_, move, start_);
    try_from(start_);
  }

  void try_from(const double* start) {
    near_ = kStarts.same_basin * manifold_.distance(start, best_);
    if (!(near_ > 0)) return;
    Monitor monitor(manifold_, race_, problem_, {start}, end_);
    running_ = &monitor.outcome;
    solver_(problem_, g_, h_, monitor);
    outcome_.evaluations += monitor.outcome.evaluations;
    if (!beats_best(monitor.outcome.fun, monitor.outcome.value_error)) return;
    least_ = monitor.outcome.fun;
    copy<double>(size, end_, best_);
    is_proven_ = !h_ && monitor.outcome.farthest < 0.9 * proof_radius(manifold_, center_);
  }

  bool beats_best(double fun, double error) const {
    return fun < least_ - std::max(error, 1e-10 * std::abs(least_));
  }

  bool is_decided(const Report& report) const {
    const double residual = report.residual;
    const double hope =
        kStarts.optimism * residual * (center_ == Center::ball ? 2 : residual / hessian_);
    if (beats_best(report.fun, report.value_error))
      return hope < 1e-4 * report.fun || outcome_.evaluations + running_->evaluations >= budget_;
    return report.fun - hope >= least_ || outcome_.evaluations + running_->evaluations >= budget_ ||
           manifold_.distance(report.x, best_) < near_;
  }

  const Manifold& manifold_;
  const Index size;
  const Solver& solver_;
  const Index problem_;
  Term &g_, *h_;
  const Center center_;
  const WeightedPoints& data_;
  Outcome& outcome_;
  const double* origin_;
  double* best_;
  double least_;
  const Index budget_;
  Supervision race_;
  const Vector start_, end_;
  Vector logs_;
  std::vector<Ridge> ridges_;
  const Outcome* running_ = nullptr;
  double hessian_ = 0, near_ = 0;
  bool is_proven_ = false;
};

}  // namespace

bool find_better_center(const Manifold& manifold, const Solver& solver, Index problem, Term& g,
                        Term* h, Monitor& monitor, double* out) {
  return FurtherStarts(manifold, solver, problem, g, h, monitor, out).run();
}

}  // namespace rprox
