#include "denoising/tv_judge.hpp"

namespace rprox {
namespace {

constexpr double kFluxStep = 0.25;  // times the scale of its edge

template <class T>
T magnitude(T x) {
  return larger(x, -x);
}

// A flux is judged by the step that it would take: (shortened(flux + step log) - flux) / step.
template <class T>
T flux_change(T log, T flux, T bound, T inverse_step) {
  return smaller(larger(log, (-bound - flux) * inverse_step), (bound - flux) * inverse_step);
}

template <class T>
T beyond(T violation, T hidden) {
  return violation <= hidden ? T{} : violation;
}

// Rounding a point changes the cost of an edge by what its flux does over that length.
template <class T>
T edge_gap(T cost, T work, T flux_norm, T rounding) {
  return beyond(cost - work, 8 * kEpsilon * cost + 2.0 * flux_norm * rounding);
}

double greatest(Lane x) {
  double found = 0;
  for (int i = 0; i < kLanes; ++i) found = larger(found, x[i]);
  return found;
}

}  // namespace

// The edges of scalars, with one in each slot.
struct ScalarEdges {
  [[gnu::always_inline]] void add(Lane log, Lane flux, Lane bound, Lane inverse_step, Lane rounding,
                                  double relative_rounding) {
    const Lane length = magnitude(log), own = length > 0.0 ? bound * length : length;
    const Lane change = beyond(magnitude(flux_change(log, flux, bound, inverse_step)),
                               rounding + relative_rounding * magnitude(flux) * inverse_step);
    cost += own;
    gap += edge_gap(own, flux * log, magnitude(flux), rounding);
    squares += change * change;
    largest = larger(largest, change);
    longest = larger(longest, length);
  }

  Lane cost{}, gap{}, squares{}, largest{}, longest{};
};

void Violations::merge(const Violations& other) {
  cost += other.cost;
  gap += other.gap;
  squares += other.squares;
  rounding_cost += other.rounding_cost;
  for (const auto field : {&Violations::largest_square, &Violations::longest_sample,
                           &Violations::longest_edge, &Violations::largest_pull}) {
    this->*field = std::max(this->*field, other.*field);
  }
}

template <class Size>
class TvJudge::Pass {
 public:
  Pass(const TvJudge& judge, Size dimension, const double* x, const double* fluxes, double* forces,
       TvObserver* observer)
      : judge_(judge),
        problem_(*judge.problem_),
        graph_(problem_.graph),
        base_(problem_.base),
        size(base_.size),
        n(dimension),
        x_(x),
        fluxes_(fluxes),
        forces_(forces),
        observer_(observer),
        parts_(graph_.chunks.count, Violations{}) {}

  Violations run() {
    graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
      zero(count * n, forces_ + first * n);
      problem_.data.for_present(first, count, [&](Index used, const Index* sites) {
        parts_[chunk].merge(pull_to_samples(used, sites));
      });
    });
    const Violations samples = total();
    const bool transports = !base_.offers.frames || !base_.offers.continuous_frames ||
                            base_.least_curvature != 0 || base_.greatest_curvature != 0;
    graph_.add_at_ends(base_, n, forces_,
                       [&](Index chunk, Index first, Index count, const Index* tails,
                           const Index* heads, double* at_tails, double* at_heads) {
                         const Items from(x_, size, tails), to(x_, size, heads);
                         const double* fluxes = fluxes_ + first * n;
                         double* logs = at_heads;
                         const Vector frames(count * size);
                         const auto transport = base_.log_with_transport(count, from, to, frames);
                         compress_logs(count, from, to, frames, logs);
                         if (observer_) observer_->on_edges(chunk, first, count, from, logs);
                         parts_[chunk].merge(judge_edges(first, count, logs));
                         copy(count * n, fluxes, at_tails);
                         if (transports) {
                           const Vector arrived(count * size);
                           base_.expand(count, fluxes, frames);
                           transport->apply({frames, size}, 1, arrived);
                           base_.compress(count, arrived, at_heads);
                         }
                         scale(count * n, -1.0, transports ? at_heads : fluxes, at_heads);
                       });
    graph_.for_chunks(4 + double(n), [&](Index chunk, Index first, Index count) {
      parts_[chunk].merge(judge_forces(first, count, samples));
    });
    return total();
  }

 private:
  static constexpr bool kScalar = std::is_same_v<Size, One>;

  Violations total() const {
    Violations sum;
    for (Index chunk = 0; chunk < graph_.chunks.count; ++chunk) sum.merge(parts_[chunk]);
    return sum;
  }

  double product(const double* x, const double* u, const double* v) const {
    return problem_.product(n, x, u, v);
  }
  double norm(const double* x, const double* v) const {
    return kScalar ? std::abs(*v) : std::sqrt(product(x, v, v));
  }
  double rounding(const double* x) const {
    if (!kScalar) return judge_.rounding(x);
    return judge_.rounding_.fixed + judge_.rounding_.relative * std::abs(*x);
  }

  // The log between equal points is exactly zero, whatever a formula makes of it.
  void compress_logs(Index count, Items from, Items to, const double* frames, double* logs) const {
    base_.compress(count, frames, logs);
    for (Index k = 0; k < count && !kScalar && !base_.offers.linear; ++k) {
      if (std::equal(from[k], from[k] + size, to[k])) zero<double>(n, logs + k * n);
    }
  }

  Violations pull_to_samples(Index count, const Index* sites) const {
    const Items points(x_, size, sites), samples(problem_.data.values, size, sites);
    const Vector frames(count * size), logs(count * n);
    base_.log(count, points, samples, frames);
    compress_logs(count, points, samples, frames, logs);
    if (observer_) observer_->on_samples(count, sites, logs);
    Violations found;
    for (Index k = 0; k < count; ++k) {
      const double weight = problem_.weight(sites[k]), distance = norm(points[k], logs + k * n),
                   pull = weight * distance, cost = 0.5 * pull * distance;
      found.cost += cost;
      found.rounding_cost += distance <= rounding(points[k]) ? cost : 0;
      found.longest_sample = larger(found.longest_sample, distance);
      found.largest_pull = larger(found.largest_pull, pull);
      scale<double>(n, weight, logs + k * n, forces_ + sites[k] * n);
    }
    return found;
  }

  Violations judge_edges(Index first, Index count, const double* logs) const {
    if constexpr (kScalar) return judge_scalar_edges(first, count, logs);
    Violations found;
    const Vector next(n);
    for (Index e = first; e < first + count; ++e, logs += n) {
      const auto [tail, head] = graph_.ends[e];
      const double *x = x_ + tail * size, *flux = fluxes_ + e * n;
      const double bound = problem_.edge_alpha(e), length = norm(x, logs),
                   step = kFluxStep * problem_.edge_scale(tail, head), inverse_step = 1 / step;
      const double flux_norm = norm(x, flux), work = product(x, flux, logs);
      double change = length;
      if (flux_norm + step * length > bound) {
        for (Index i = 0; i < n; ++i) next[i] = flux[i] + step * logs[i];
        const double next_norm = norm(x, next), factor = next_norm > bound ? bound / next_norm : 1;
        for (Index i = 0; i < n; ++i) next[i] = (factor * next[i] - flux[i]) * inverse_step;
        change = norm(x, next);
      }
      const double hidden = rounding(x), cost = length > 0 ? bound * length : length;
      change = beyond(change, hidden + judge_.rounding_.relative * flux_norm * inverse_step);
      found.cost += cost;
      found.gap += edge_gap(cost, work, flux_norm, hidden);
      found.longest_edge = larger(found.longest_edge, length);
      found.largest_square = larger(found.largest_square, change * change);
      found.squares += change * change;
    }
    return found;
  }

  Violations judge_scalar_edges(Index first, Index count, const double* logs) const {
    const Graph::Edge* ends = graph_.ends + first;
    const double relative = judge_.rounding_.relative, *weights = graph_.weights;
    const Lane alpha = splat<Lane>(problem_.alpha),
               common = splat<Lane>(1 / (kFluxStep * problem_.scale_of(0)));
    ScalarEdges sums;
    for_lanes(count, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const auto edge = [&](int i) { return ends[at + std::min<Index>(i, slots - 1)]; };
      const auto scale = [&](int i) { return problem_.edge_scale(edge(i).tail, edge(i).head); };
      const Lane point = gather([&](int i) { return x_[edge(i).tail * size]; });
      sums.add(read(logs), read(fluxes_ + first), weights ? alpha * read(weights + first) : alpha,
               problem_.data.weights ? 1 / kFluxStep / gather(scale) : common,
               judge_.rounding_.fixed + relative * magnitude(point), relative);
    });
    Violations found;
    found.cost = rprox::total(sums.cost);
    found.gap = rprox::total(sums.gap);
    found.squares = rprox::total(sums.squares);
    found.largest_square = greatest(sums.largest * sums.largest);
    found.longest_edge = greatest(sums.longest);
    return found;
  }

  // A force is also rounded like the pulls that cancel in it.
  Violations judge_forces(Index first, Index count, const Violations& samples) const {
    Violations found;
    const Vector move(n);
    for (Index site = first; site < first + count; ++site) {
      const double *x = x_ + site * size, own = problem_.scale_of(site), inverse = 1 / own;
      for (Index i = 0; i < n; ++i) move[i] = inverse * forces_[site * n + i];
      const double cancelled = smaller(samples.largest_pull * inverse, samples.longest_sample);
      const double length =
          beyond(norm(x, move), rounding(x) + judge_.rounding_.relative * cancelled);
      found.gap += 0.5 * own * length * length;
      found.largest_square = larger(found.largest_square, length * length);
      found.squares += length * length;
    }
    return found;
  }

  const TvJudge& judge_;
  const Denoising& problem_;
  const Graph& graph_;
  const Manifold& base_;
  const Index size;
  const Size n;
  const double *x_, *fluxes_;
  double* forces_;
  TvObserver* observer_;
  const Buffer<Violations> parts_;
};

TvReport TvJudge::examine(const double* x, const double* fluxes, double* forces,
                          TvObserver* observer) const {
  const Violations found = problem_->with_dimension(
      [&](auto n) { return Pass(*this, n, x, fluxes, forces, observer).run(); });
  return conclude(x, found, problem_->lengths.unit, problem_->cost_unit);
}

TvReport TvJudge::examine_line(Index sites, const double* samples, double alpha,
                               const DataLengths& lengths, const double* x,
                               const double* fluxes) const {
  ScalarEdges sums;
  for_lanes(sites, [&](auto read, Index, Index) RPROX_INLINE {
    const Lane point = read(x), pull = read(samples) - point, leaving = read(fluxes + 1);
    const Lane hidden = magnitude(point) + magnitude(pull) + magnitude(leaving);
    const Lane force =
        beyond(magnitude(pull + (leaving - read(fluxes))), rounding_.relative * hidden);
    sums.cost += 0.5 * pull * pull;
    sums.gap += 0.5 * force * force;
    sums.largest = larger(sums.largest, force);
  });
  for_lanes(sites - 1, [&](auto read, Index, Index) RPROX_INLINE {
    sums.add(read(x + 1) - read(x), read(fluxes + 1), splat<Lane>(alpha),
             splat<Lane>(1 / kFluxStep), rounding_.relative * magnitude(read(x)),
             rounding_.relative);
  });
  // Divided first, since the data may be in units whose squares are out of range.
  const double largest = greatest(sums.largest) / lengths.unit;
  const Violations found{total(sums.cost), total(sums.gap), largest * largest};
  return conclude(x, found, 1, 1);
}

TvReport TvJudge::conclude(const double* x, const Violations& found, double unit,
                           double cost_unit) const {
  const double pointwise = std::sqrt(found.largest_square) / unit, cost = cost_unit * found.cost;
  const double gap = found.gap > 0 ? found.gap / (kGapShare * found.cost) : 0;
  const double residual =
      std::isnan(found.cost + found.squares) ? kInfinity : std::max(pointwise, gap);
  return {report(x, cost, residual, 64 * kEpsilon * cost), found, pointwise};
}

}  // namespace rprox
