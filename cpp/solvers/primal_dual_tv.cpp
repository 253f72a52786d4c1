// Total-variation denoising by a primal-dual iteration with one flux per edge, tangent at its tail:
//   flux  <- flux + sigma log_tail(head), shortened to norm at most alpha
//   net    = the fluxes leaving a site less those arriving, transported there
//   x     <- exp_x(tau / (1 + tau w) (w log_x(sample) + 2 net - previous net))
// The fluxes and the net are transported along with x. Extrapolating the net instead of x spares
// a second copy of the points. Fixed points satisfy the optimality conditions exactly.

#include "solvers/denoising.hpp"

namespace rprox {
namespace {

struct Sums : Violations {
  void merge(const Sums& other) {
    Violations::merge(other);
    force_squares += other.force_squares;
    change_squares += other.change_squares;
    move_squares += other.move_squares;
  }

  double force_squares = 0, change_squares = 0, move_squares = 0;
};

// Steps are tau over the scale of a site, and sigma times that of an edge.
class PrimalDual {
 public:
  explicit PrimalDual(const Denoising& problem)
      : problem_(problem),
        graph_(problem.graph),
        base_(problem.base),
        size(base_.size),
        starts_(graph_.edge_starts()),
        x_(graph_.sites * size),
        net_(graph_.sites * size),
        previous_net_(graph_.sites * size, 0.0),
        fluxes_(graph_.edges * size, 0.0),
        sums_(graph_.chunks.count) {
    const Buffer<Site> degrees = graph_.degrees();
    axes_ = std::max(1, (*std::max_element(degrees.data(), degrees + graph_.sites) + 1) / 2);
    double strongest = 0;
    for (Index e = 0; e < graph_.edges; ++e) {
      const auto [tail, head] = graph_.ends[e];
      strongest = std::max(strongest, problem.edge_alpha(e) / problem.edge_scale(tail, head));
    }
    // Curvature adds to the Hessian of a long edge, and that part of the step is explicit. Missing
    // samples oscillate at any tau, which `adapt` would answer by raising it without end.
    const double curvature = std::max(std::abs(base_.least_curvature), base_.greatest_curvature);
    const double edge_hessian =
        std::sqrt(curvature < kInfinity ? curvature : 1) * strongest * axes_;
    largest_tau_ = std::clamp(0.3 / edge_hessian, 1e-3, problem.has_holes ? 0.15 : 1.0);
    tau_ = std::min(0.1, largest_tau_);
  }

  void run() {
    problem_.monitor.stall_window = 5000;
    copy(graph_.sites * size, problem_.monitor.start(), x_.data());
    problem_.try_constant(
        x_, [&](Index e, const double* flux) { copy(size, flux, fluxes_ + e * size); });
    Vector next(graph_.sites * size);
    for (double taken = kNaN, moved = kNaN;; std::swap(x_, next)) {
      std::fill_n(sums_.data(), graph_.chunks.count, Sums{});
      update_fluxes();
      graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
        move_sites(first, count, next, sums_[chunk]);
      });
      Sums sums;
      for (Index chunk = 0; chunk < graph_.chunks.count; ++chunk) sums.merge(sums_[chunk]);
      if (problem_.leave_antipodes(x_, sums)) {
        std::swap(x_, next);
        continue;
      }
      if (problem_.done(x_, sums, taken, moved)) return;
      taken = tau_;
      moved = std::sqrt(sums.move_squares);
      adapt(sums);
    }
  }

 private:
  // The difference operator has a squared norm below twice the largest degree.
  double step_product() const { return 0.245 / axes_; }

  void update_fluxes() {
    zero(graph_.sites * size, net_.data());
    graph_.add_at_ends(
        base_, size, net_,
        [&](Index chunk, Index edge, Index count, const Index* tails, const Index* heads,
            double* at_tails, double* at_heads) {
          const Items from(x_, size, tails), fluxes(fluxes_ + edge * size, size);
          double* work = at_heads;
          const auto transport_map = base_.log_with_transport(count, from, {x_, size, heads}, work);
          Sums sums;
          // A Lane of edges at a time: the square roots and the division are most of the work.
          for (Index first = 0; first < count; first += kLanes) {
            const Index used = std::min<Index>(kLanes, count - first);
            const auto slot_index = [&](int i) { return first + std::min<Index>(i, used - 1); };
            const Lane alpha =
                gather([&](int i) { return problem_.edge_alpha(edge + slot_index(i)); });
            const Lane own = gather([&](int i) {
              return problem_.edge_scale(tails[slot_index(i)], heads[slot_index(i)]);
            });
            const Lane sigma = step_product() / tau_ * own;
            const Items x = from.from(first), log(work + first * size, size),
                        old = fluxes.from(first);
            const Lane log_squared = products(x, log, log, used),
                       along = products(x, log, old, used);
            const Lane flux_squared = products(x, old, old, used);
            const Lane norm =
                root(larger(flux_squared + sigma * (2.0 * along + sigma * log_squared), Lane{}));
            const Lane factor = norm > alpha ? alpha / norm : splat<Lane>(1.0),
                       edge_cost = alpha * root(log_squared), inverse_sigma = 1.0 / sigma;
            sums.cost += total(edge_cost);
            sums.edge_gap += total(edge_cost - factor * (along + sigma * log_squared));
            for (Index k = 0; k < used; ++k) {
              double *flux = fluxes_ + (edge + first + k) * size, *v = work + (first + k) * size;
              for (Index i = 0; i < size; ++i) {
                const double updated = factor[k] * (flux[i] + sigma[k] * v[i]);
                v[i] = (updated - std::exchange(flux[i], updated)) * inverse_sigma[k];
              }
            }
            const Lane change = products(x, log, log, used);
            sums.change_squares += total(own * change);
            for (int i = 0; i < kLanes; ++i) sums.add_square(change[i]);
          }
          sums_[chunk].merge(sums);
          copy(count * size, fluxes.data, at_tails);
          transport_map->apply(fluxes, 1, at_heads);
          scale(count * size, -1.0, at_heads, at_heads);
        });
  }

  void move_sites(Index first, Index count, double* next, Sums& chunk_sums) {
    Index carried = 0;  // the previous net, and the fluxes that leave
    for (Index site = first; site < first + count; ++site) {
      carried = std::max(carried, (1 + starts_[site + 1] - starts_[site]) * size);
    }
    const Vector moves(count * size, 0.0), force(size), state(count * carried, 0.0),
        transported(count * carried);
    Sums sums;
    problem_.data.for_present(first, count, [&](Index used, const Index* sites) {
      base_.log(used, {x_, size, sites}, {problem_.data.values, size, sites}, transported);
      for (Index k = 0; k < used; ++k) {
        const double weight = problem_.weight(sites[k]), *log = transported + k * size;
        sums.cost += 0.5 * weight * square(x_ + sites[k] * size, log);
        scale(size, weight, log, moves + (sites[k] - first) * size);
      }
    });
    const auto leaving = [&](Index site) { return (starts_[site + 1] - starts_[site]) * size; };
    for (Index site = first; site < first + count; ++site) {
      double *move = moves + (site - first) * size, *kept = state + (site - first) * carried;
      const double *net = net_ + site * size, *previous = previous_net_ + site * size;
      const double own = problem_.scale_of(site), inverse = 1 / own;
      const double step = tau_ / (own + tau_ * problem_.weight(site));
      for (Index i = 0; i < size; ++i) {
        force[i] = (move[i] + net[i]) * inverse;
        move[i] = step * (move[i] + 2 * net[i] - previous[i]);
        kept[i] = net[i];
      }
      copy<double>(leaving(site), fluxes_ + starts_[site] * size, kept + size);
      const double imbalance = square(x_ + site * size, force);
      sums.force_squares += own * imbalance;
      sums.add_square(imbalance);
      sums.move_squares += square(x_ + site * size, move);
    }
    chunk_sums.merge(sums);
    base_.exp_with_transport(count, {x_ + first * size, size}, {moves, size}, next + first * size)
        ->apply({state, carried}, carried / size, transported);
    for (Index site = first; site < first + count; ++site) {
      const double* arrived = transported + (site - first) * carried;
      copy<double>(size, arrived, previous_net_ + site * size);
      copy<double>(leaving(site), arrived + size, fluxes_ + starts_[site] * size);
    }
  }

  // The inner products of the first `used` items, and zeros after them.
  Lane products(Items x, Items u, Items v, Index used) const {
    if (!base_.offers.frames) {
      return gather([&](int i) { return i < used ? base_.inner_at(x[i], u[i], v[i]) : 0.0; });
    }
    Lane sums[kLanes];
    for (int i = 0; i < kLanes; ++i) {
      Lane sum{};
      if (i < used) {
        const double *a = u[i], *b = v[i];
        for_lanes(size, [&](auto read, Index, Index) RPROX_INLINE { sum += read(a) * read(b); });
      }
      sums[i] = sum;
    }
    return totals(sums);
  }

  double square(const double* x, const double* v) const {
    return base_.offers.frames ? dot(size, v, v) : base_.inner_at(x, v, v);
  }

  // The slowest mode is a damped oscillator, which settles fastest at critical damping. Its
  // force and flux change, each in its own step's scale, have the ratio q = 1 while it
  // oscillates. Once it creeps, q < 1 and the critical tau is 2q / (1 + q^2) times the present one.
  void adapt(const Sums& sums) {
    const Index iteration = problem_.monitor.outcome.iterations;
    window_.merge(sums);
    if (iteration < window_end_) return;
    const double sigma = step_product() / tau_;
    const double q = std::sqrt(tau_ * window_.force_squares / (sigma * window_.change_squares));
    guard_stability(
        q, (window_.force_squares + window_.change_squares) / double(iteration - window_start_));
    if (q < 0.5) tau_ *= std::max(2 * q / (1 + q * q), 0.5);
    if (q > 0.9) tau_ *= 1.4;
    tau_ = std::clamp(tau_, 1e-7 * largest_tau_, largest_tau_);
    window_ = {};
    window_start_ = iteration;
    window_end_ = iteration + 5 + Index(2 / tau_);
  }

  // On a flat manifold the iteration converges for any tau. Under curvature, oscillation that
  // does not die down is an instability, which a smaller tau cures.
  void guard_stability(double q, double activity) {
    if (base_.least_curvature == 0 && base_.greatest_curvature == 0) return;
    if (activity < 0.95 * least_activity_) {
      least_activity_ = activity;
      oscillating_windows_ = 0;
    } else if (q > 0.9 && ++oscillating_windows_ >= 8) {
      largest_tau_ = 0.5 * tau_;
      least_activity_ = kInfinity;
    }
  }

  const Denoising& problem_;
  const Graph& graph_;
  const Manifold& base_;
  const Index size;
  const Buffer<Index> starts_;
  Vector x_, net_, previous_net_, fluxes_;
  Buffer<Sums> sums_;
  Sums window_;
  Index window_start_ = -1, window_end_ = 10;
  int oscillating_windows_ = 0;
  double axes_ = 1;  // half the largest degree
  double tau_ = 0, largest_tau_ = 0, least_activity_ = kInfinity;
};

}  // namespace

void primal_dual_tv(const Denoising& problem) { PrimalDual(problem).run(); }

}  // namespace rprox
