// Total-variation denoising by a primal-dual iteration with one flux per edge, tangent at its tail:
//   flux  <- flux + sigma log_tail(head), shortened to norm at most alpha
//   net    = the fluxes leaving a site less those arriving, transported there
//   x     <- exp_x(tau / (1 + tau w) (w log_x(sample) + 2 net - previous net))
// The fluxes and the net are transported along with x. Extrapolating the net instead of x spares
// a second copy of the points. Fixed points satisfy the optimality conditions exactly.

#include <cstdlib>

#include "linalg/vectors.hpp"
#include "solvers/solvers.hpp"

namespace rprox {
namespace {

struct Sums {
  void merge(const Sums& other) {
    cost += other.cost;
    force_squares += other.force_squares;
    change_squares += other.change_squares;
    move_squares += other.move_squares;
    largest_square = std::max(largest_square, other.largest_square);
  }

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
  }

  void run() {
    monitor_.patience = 2000;
    copy(grid_.sites * size, monitor_.start(), x_.data());
    for (double moved = kNaN;; std::swap(x_, next_)) {
      std::fill_n(sums_.data(), chunks_.count, Sums{});
      for (Index axis = 0; axis < axes; ++axis) update_fluxes(axis);
      chunks_.run([&](Index chunk, Index first, Index count) { move_sites(first, count, sums_[chunk]); });
      Sums total;
      for (Index chunk = 0; chunk < chunks_.count; ++chunk) total.merge(sums_[chunk]);
      ++monitor_.outcome.evaluations;
      if (!std::isfinite(total.cost + total.force_squares)) {
        return monitor_.abandon(Status::non_finite, Fault::step);
      }
      const double cost = unit_ * total.cost;
      if (monitor_.done({{cost, std::sqrt(total.largest_square), tau_, moved}, x_, nullptr, 64 * kEpsilon * cost})) {
        return;
      }
      moved = std::sqrt(total.move_squares);
      adapt(total);
    }
  }

 private:
  // The difference operator has a squared norm below 4 per axis.
  double step_product() const { return 0.245 / double(std::max<Index>(axes, 1)); }

  void update_fluxes(Index index) {
    const Grid::Axis& axis = grid_.axes[std::size_t(index)];
    const double sigma = step_product() / tau_;
    grid_.for_edges(axis, -1, [&](Index chunk, Index count, const Index* sites) {
      const Items tails = grid_.tails(x_, sites), heads = grid_.heads(x_, axis, sites);
      const Vector work(count * size);
      base_.log(count, tails, heads, work);
      Sums sums;
      for (Index k = 0; k < count; ++k) {
        double *flux = state_ + sites[k] * carried + index * size, *v = work + k * size;
        sums.cost += alpha_ * std::sqrt(square(tails[k], v));
        combine(size, 1, flux, sigma, v, v);
        const double norm = std::sqrt(square(tails[k], v)), factor = norm > alpha_ ? alpha_ / norm : 1;
        for (Index i = 0; i < size; ++i) v[i] = std::exchange(flux[i], factor * v[i]) - factor * v[i];
        const double change = square(tails[k], v) / (sigma * sigma);
        sums.change_squares += change;
        sums.largest_square = std::max(sums.largest_square, change);
      }
      sums_[chunk].merge(sums);
      base_.transport(count, tails, heads, {state_ + index * size, carried, sites}, 1, work);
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
    const Items from(x_ + first * size, size);
    base_.exp(count, from, {moves, size}, next_ + first * size);
    double* state = state_ + first * carried;
    base_.transport(count, from, {next_ + first * size, size}, {state, carried}, axes + 1, transported);
    copy(count * carried, transported.data(), state);
  }

  double square(const double* x, const double* v) const {
    return base_.user_defined ? base_.inner_at(x, v, v) : dot(size, v, v);
  }

  void adapt(const Sums& total) {
    (void)total;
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
  double unit_ = 0, alpha_ = 0, tau_ = 0.1;
};

}  // namespace

void primal_dual_tv(const Grid& grid, GridData data, double alpha, Monitor& monitor) {
  PrimalDual(grid, data, alpha, monitor).run();
}

}  // namespace rprox
