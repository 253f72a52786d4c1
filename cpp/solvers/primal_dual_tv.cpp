// Total-variation denoising by a primal-dual iteration with one flux per edge, tangent at its tail:
//   flux  <- flux + sigma log_tail(head), shortened to norm at most alpha
//   net    = the fluxes leaving a site less those arriving, transported there
//   x     <- exp_x(tau / (1 + tau w) (w log_x(sample) + 2 net - previous net))
// The fluxes and the net are transported along with x. Extrapolating the net instead of x spares
// a second copy of the points. Fixed points satisfy the optimality conditions exactly.

#include "linalg/vectors.hpp"
#include "solvers/solvers.hpp"
#include "terms/grid.hpp"

namespace rprox {
namespace {

struct Sums {
  void merge(const Sums& other) {
    cost += other.cost;
    edge_gap += other.edge_gap;
    force_squares += other.force_squares;
    change_squares += other.change_squares;
    move_squares += other.move_squares;
    largest_square = std::max(largest_square, other.largest_square);
  }

  double edge_gap =
      0;  // alpha |log| - <flux, log> over the edges: what they add to the duality gap
  double cost = 0, force_squares = 0, change_squares = 0, move_squares = 0, largest_square = 0;
};

class PrimalDual {
 public:
  PrimalDual(const Grid& grid, GridData data, double alpha, Monitor& monitor)
      : grid_(grid),
        base_(grid.base),
        size(base_.size),
        axes(Index(grid.axes.size())),
        carried((axes + 1) * size),
        data_(data),
        monitor_(monitor),
        chunks_(grid.chunks()),
        x_(grid.sites * size),
        next_(grid.sites * size),
        arriving_(grid.sites * size, 0.0),
        state_(grid.sites * carried, 0.0),
        sums_(chunks_.count) {
    // Scaling the weights and alpha together changes nothing but the cost.
    Index present = 0;
    for (Index site = 0; site < grid.sites; ++site) {
      present += data.weight(site) > 0;
      unit_ += data.weight(site);
    }
    unit_ /= double(present);
    alpha_ = alpha / unit_;
    // Curvature adds to the Hessian of a long edge, and that part of the step is explicit. Missing
    // samples oscillate at any tau, which `adapt` would answer by raising it without end.
    const double curvature = std::max(std::abs(base_.least_curvature), base_.greatest_curvature);
    const double edge_hessian =
        std::sqrt(curvature < kInfinity ? curvature : 1) * alpha_ * double(axes);
    largest_tau_ = std::clamp(0.3 / edge_hessian, 1e-3, present < grid.sites ? 0.15 : 1.0);
    tau_ = std::min(0.1, largest_tau_);
  }

  void run() {
    monitor_.stall_window = 5000;
    copy(grid_.sites * size, monitor_.start(), x_.data());
    if (alpha_ > 0 && axes > 0 && base_.greatest_curvature <= 0) try_constant();
    for (double taken = kNaN, moved = kNaN;; std::swap(x_, next_)) {
      std::fill_n(sums_.data(), chunks_.count, Sums{});
      for (Index axis = 0; axis < axes; ++axis) update_fluxes(axis);
      chunks_.run(
          [&](Index chunk, Index first, Index count) { move_sites(first, count, sums_[chunk]); });
      Sums sums;
      for (Index chunk = 0; chunk < chunks_.count; ++chunk) sums.merge(sums_[chunk]);
      ++monitor_.outcome.evaluations;
      if (!std::isfinite(sums.cost + sums.force_squares)) {
        return monitor_.abandon(Status::non_finite, Fault::step);
      }
      const double cost = unit_ * sums.cost;
      if (monitor_.done(
              {{cost, residual(sums), taken, moved}, x_, nullptr, 64 * kEpsilon * cost})) {
        return;
      }
      taken = tau_;
      moved = std::sqrt(sums.move_squares);
      adapt(sums);
    }
  }

 private:
  // The difference operator has a squared norm below 4 per axis.
  double step_product() const { return 0.245 / double(std::max<Index>(axes, 1)); }

  // For a large alpha the answer is the mean at every site. If fluxes that balance the gradients
  // of the data term there are short enough, the iteration starts from them and only confirms it.
  void try_constant() {
    const Supervision precise{{{CriterionKind::residual, 0.01 * monitor_.accuracy()},
                               {CriterionKind::max_iterations, 50},
                               {CriterionKind::either, 0}},
                              0,
                              true,
                              {},
                              nullptr};
    const Vector mean(size);
    const TermPointer spread =
        make_distances(base_, {{x_, size}, grid_.sites, data_.weights, kEpsilon}, true);
    spread->start(mean);
    Monitor inner(base_, precise, 0, mean, nullptr);
    newton(base_, *spread, inner);

    double* forces = next_;
    chunks_.run([&](Index, Index first, Index count) {
      base_.log(count, mean.data(), {x_ + first * size, size}, forces + first * size);
      for (Index site = first; site < first + count; ++site) {
        double* force = forces + site * size;
        scale(size, data_.weight(site) / unit_, force, force);
        scale(size, -1.0, force, state_ + site * carried + axes * size);
      }
    });
    bool short_enough = true;
    for (Index axis = 0; axis < axes && short_enough; ++axis)
      short_enough = level_lines(axis, mean, forces);
    if (!short_enough) return zero(grid_.sites * carried, state_.data());
    for (Index site = 0; site < grid_.sites; ++site) copy(size, mean.data(), x_ + site * size);
  }

  // Sets the fluxes along an axis so that every line of sites is left with its average force.
  bool level_lines(Index axis, const double* point, double* forces) {
    const auto [length, stride] = grid_.axes[std::size_t(axis)];
    const Vector average(size), flux(size);
    for (Index line = 0; line < grid_.sites / length; ++line) {
      const Index first = line / stride * stride * length + line % stride,
                  end = first + length * stride;
      zero(size, average.data());
      zero(size, flux.data());
      for (Index site = first; site < end; site += stride) {
        add_scaled<double>(size, 1 / double(length), forces + site * size, average);
      }
      for (Index site = first; site < end; site += stride) {
        for (Index i = 0; i < size; ++i)
          flux[i] += average[i] - std::exchange(forces[site * size + i], average[i]);
        if (site + stride == end) break;
        if (!(square(point, flux) <= alpha_ * alpha_)) return false;
        copy(size, flux.data(), state_ + site * carried + axis * size);
      }
    }
    return true;
  }

  // Edges that should vanish add to the cost in proportion to their length, so the pointwise
  // conditions alone would leave it less accurate than the points. The edge_gap counts in
  // thousandths of the cost, unless that asks for edges shorter than a millionth of the tolerance.
  double residual(const Sums& sums) const {
    const double unit = std::max(1e-3 * sums.cost, 1e-6 * alpha_ * double(axes * grid_.sites));
    return std::max(std::sqrt(sums.largest_square), unit > 0 ? sums.edge_gap / unit : 0);
  }

  void update_fluxes(Index index) {
    const Grid::Axis& axis = grid_.axes[std::size_t(index)];
    const double sigma = step_product() / tau_;
    grid_.for_edges(axis, -1, [&](Index chunk, Index count, const Index* sites) {
      const Items tails = grid_.tails(x_, sites), heads = grid_.heads(x_, axis, sites);
      const Vector work(count * size);
      const auto transport_map = base_.log_with_transport(count, tails, heads, work);
      Sums sums;
      const Items fluxes(state_ + index * size, carried, sites);
      // A Lane of edges at a time: the square roots and the division are most of the work.
      for (Index first = 0; first < count; first += kLanes) {
        const Index used = std::min<Index>(kLanes, count - first);
        const Items x = tails.from(first), log(work + first * size, size), old = fluxes.from(first);
        const Lane log_squared = products(x, log, log, used), along = products(x, log, old, used);
        const Lane flux_squared = products(x, old, old, used);
        const Lane norm =
            root(larger(flux_squared + sigma * (2.0 * along + sigma * log_squared), Lane{}));
        const Lane factor = norm > alpha_ ? alpha_ / norm : splat<Lane>(1.0),
                   edge_cost = alpha_ * root(log_squared);
        sums.cost += total(edge_cost);
        sums.edge_gap += total(edge_cost - factor * (along + sigma * log_squared));
        for (Index k = first; k < first + used; ++k) {
          double *flux = state_ + sites[k] * carried + index * size, *v = work + k * size;
          const double keep = factor[k - first];
          for (Index i = 0; i < size; ++i) {
            const double updated = keep * (flux[i] + sigma * v[i]);
            v[i] = updated - std::exchange(flux[i], updated);
          }
        }
      }
      for (Index first = 0; first < count; first += kLanes) {
        const Items steps(work + first * size, size);
        const Lane change =
            products(tails.from(first), steps, steps, std::min<Index>(kLanes, count - first)) *
            (1 / (sigma * sigma));
        sums.change_squares += total(change);
        for (int i = 0; i < kLanes; ++i)
          sums.largest_square = std::max(sums.largest_square, double(change[i]));
      }
      sums_[chunk].merge(sums);
      transport_map->apply(fluxes, 1, work);
      for (Index k = 0; k < count; ++k) {
        add_scaled(size, 1.0, work + k * size, arriving_ + (sites[k] + axis.stride) * size);
      }
    });
  }

  void move_sites(Index first, Index count, Sums& chunk_sums) {
    const Vector moves(count * size, 0.0), force(size), transported(count * carried);
    Sums sums;
    data_.for_present(first, count, [&](Index used, const Index* sites) {
      base_.log(used, {x_, size, sites}, {data_.values, size, sites}, transported);
      for (Index k = 0; k < used; ++k) {
        const double weight = data_.weight(sites[k]) / unit_, *log = transported + k * size;
        sums.cost += 0.5 * weight * square(x_ + sites[k] * size, log);
        scale(size, weight, log, moves + (sites[k] - first) * size);
      }
    });
    for (Index site = first; site < first + count; ++site) {
      double *move = moves + (site - first) * size, *fluxes = state_ + site * carried;
      double *previous_net = fluxes + axes * size, *arriving = arriving_ + site * size;
      const double step = tau_ / (1 + tau_ * data_.weight(site) / unit_);
      for (Index i = 0; i < size; ++i) {
        double net = -std::exchange(arriving[i], 0.0);
        for (Index axis = 0; axis < axes; ++axis) net += fluxes[axis * size + i];
        force[i] = move[i] + net;
        move[i] = step * (force[i] + net - std::exchange(previous_net[i], net));
      }
      const double imbalance = square(x_ + site * size, force);
      sums.force_squares += imbalance;
      sums.largest_square = std::max(sums.largest_square, imbalance);
      sums.move_squares += square(x_ + site * size, move);
    }
    chunk_sums.merge(sums);
    double* state = state_ + first * carried;
    base_.exp_with_transport(count, {x_ + first * size, size}, {moves, size}, next_ + first * size)
        ->apply({state, carried}, axes + 1, transported);
    copy(count * carried, transported.data(), state);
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
    const Index iteration = monitor_.outcome.iterations;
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

  const Grid& grid_;
  const Manifold& base_;
  const Index size, axes, carried;
  const GridData data_;
  Monitor& monitor_;
  const Chunks chunks_;
  Vector x_, next_, arriving_;
  Vector state_;  // per site: the flux along each axis, then the previous net
  Buffer<Sums> sums_;
  Sums window_;
  Index window_start_ = -1, window_end_ = 10;
  int oscillating_windows_ = 0;
  double unit_ = 0, alpha_ = 0, tau_ = 0, largest_tau_ = 0, least_activity_ = kInfinity;
};

// The term is the fidelity, which checks the same samples and gives the start.
Solver plan_primal_dual_tv(const Manifold&, ProblemSettings& settings) {
  return [image = GridSettings(settings, false), &alpha = settings.numbers("alpha")](
             Index k, Term&, Term*, Monitor& monitor) {
    const Grid grid = image.grid();
    PrimalDual(grid, image.samples(k), *alpha.at(k), monitor).run();
  };
}
const SolverRegistration kPrimalDualTv{"primal_dual_tv", plan_primal_dual_tv};

}  // namespace
}  // namespace rprox
