// The flat problem by a relaxed primal-dual iteration, with the steps of Pock and
// Chambolle (2011) for a step length t of each group:
//   flux <- flux + (z + K v) / (t |row of K|), shortened to norm at most 1
//   v    <- (m v + pull + 2 net - previous net) / (m + stiffness),  m = |column of c K| / t
// where net = -(c K)^T flux.

#include <optional>

#include "denoising/flat_solver.hpp"
#include "denoising/links.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index small_dimension = 10;
  double most_stored_entries = 3e7;  // beyond that dimension
  double relaxation = 1.9;
  double round_growth = 1.25;  // of the steps for one flat problem
  // Where the problem changes, a round is kept so long that it leaves this share of the forces.
  double roughness = 0.03, round_cut = 0.9, shortest_round = 6, inertia_per_round = 0.07;
  // See `pace_of`. A group that vanishes counts as long as this share of what its flux lacks.
  double slack_share = 1e-3, long_share = 0.1;
  double first_inertia = 0.6, inertia_growth = 0.2, least_inertia = 0.2;
  double saturating_reaches = 4, saturated_in_floats = 1 - 5e-7;
} kPrimalDual;

double stored_link_cost(const Denoising& problem) {
  return double(problem.n) * (1 + 0.4 * double(problem.n));
}
double applied_link_cost(const Denoising& problem) { return 6 * problem.base.cost; }

bool stores_derivatives(const Denoising& problem) {
  const double entries =
      double(problem.stencil.link_rows * Stencil::kBlock) * double(problem.n * problem.n);
  return problem.n <= kPrimalDual.small_dimension ||
         (entries <= kPrimalDual.most_stored_entries &&
          stored_link_cost(problem) < applied_link_cost(problem));
}

double primal_dual_step_cost(const Denoising& problem, bool transports) {
  const double link = !transports                   ? 0.8 * double(problem.n)
                      : stores_derivatives(problem) ? stored_link_cost(problem)
                                                    : applied_link_cost(problem);
  return 500 + link * double(problem.stencil.link_rows * Stencil::kBlock);
}

// As StoredDerivatives, where those would take too much memory.
template <class Real>
struct AppliedDerivatives {
  AppliedDerivatives(const Denoising&, Index rows) : links_(std::size_t(rows)) {}

  void set(Index row, LinkRow&& link) { links_[std::size_t(row)].emplace(std::move(link)); }

  void push(Index n, Index row, const Row<Real>* tails, const Row<Real>* heads, Row<Real>* out) {
    const Buffer<DoubleRow> work(2 * n);
    convert(n, tails, work.data());
    convert(n, heads, work + n);
    links_[std::size_t(row)]->push_forward(work, work + n, work);
    convert(n, work.data(), out);
  }
  void pull(Index n, Index row, const Row<Real>* flux, Row<Real>* at_tails,
            Row<Real>* at_heads) const {
    const Buffer<DoubleRow> work(2 * n);
    convert(n, flux, work.data());
    links_[std::size_t(row)]->pull_back(work, work, work + n);
    convert(n, work.data(), at_tails);
    convert(n, work + n, at_heads);
  }

 private:
  template <class From, class To>
  static void convert(Index n, const From* from, To* to) {
    for (Index i = 0; i < n; ++i) to[i] = To(from[i]);
  }

  std::vector<std::optional<LinkRow>> links_;
};

struct NoDerivatives {
  NoDerivatives(const Denoising&, Index) {}
};

// Lengths are in units of the spread, and forces in those of a sample's pull over it. The working
// copies of a block's differences and fluxes take the place of the state's.
template <class Real, class Derivatives, class Size>
class FlatPrimalDual final : public FlatSolver {
 public:
  FlatPrimalDual(const Denoising& problem, PrimalDualSchedule& schedule, Size dimension)
      : problem_(problem),
        schedule_(schedule),
        stencil_(problem.stencil),
        n(dimension),
        cost_(primal_dual_step_cost(problem, kCurved) / double(stencil_.sites)),
        length_unit_(problem.lengths.spread),
        force_unit_(problem.least_stiffness * length_unit_),
        derivatives_(problem, stencil_.link_rows),
        anchors_(is_anchored() ? stencil_.difference_rows * n : 0),
        coefficients_(stencil_.difference_rows),
        skews_(stencil_.skews ? stencil_.difference_rows : 0),
        steps_(stencil_.difference_rows),
        distortions_(kCurved ? stencil_.link_rows : stencil_.most_links, 0.0),
        moves_(stencil_, n),
        nets_(stencil_, n, true),
        previous_nets_(stencil_, kFloats ? 0 : n),
        anchor_nets_(stencil_, is_anchored() ? n : 0),
        keeps_(stencil_, 1, true),
        gains_(stencil_, 1),
        last_moves_(stencil_, 1) {
    for (Index row = 0, at = 0; row < stencil_.difference_rows; ++row, at += Stencil::kBlock) {
      coefficients_[row] = R(DoubleRow::at(stencil_.coefficients + at) / force_unit_);
      if (skews_) skews_[row] = R(DoubleRow::at(stencil_.skews + at));
    }
  }

  // Long differences turn their fluxes at once, so that those act through the exact transport.
  FluxRule flux_rule() const override {
    return {kInfinity, kCurved || problem_.is_flat ? kInfinity : kPrimalDual.saturating_reaches};
  }

  FlatStep advance(const TvState& state, const TvReport& report, FlatGoal goal) override {
    const Index steps = plan_round(report.found, goal);
    // Derivatives that are applied refer to the point, which has moved.
    has_derivatives_ &=
        !goal.renews_derivatives && std::is_same_v<Derivatives, StoredDerivatives<Real>>;
    stencil_.for_chunks(double(n), [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        DoubleRow square = 0.0;
        for (Index i = 0; i < n; ++i) square += state.moves.at(b, i) * state.moves.at(b, i);
        last_moves_.at(b, 0) = square.roots();
      }
    });
    stencil_.for_chunks(20 * cost_, [&](Index, Index first, Index end) {
      keeps_.clear(first, end);
      moves_.clear(first, end);
      for (Index b = first; b < end; ++b) linearize(state, b);
      sweep(state, first, end, 0, 1);
    });
    stencil_.for_chunks(cost_, [&](Index chunk, Index first, Index end) {
      keeps_.absorb_ghosts(chunk);
      nets_.absorb_ghosts(chunk);
      for (Index b = first; b < end; ++b) prepare_sites(state, b);
    });
    for (Index taken = 1; taken <= steps; ++taken) {
      if (taken % 16 == 0) checkpoint();
      const double relaxation = taken == steps  ? 1
                                : is_anchored() ? 2
                                                : kPrimalDual.relaxation,
                   kept = taken < steps && is_anchored() ? double(taken) / double(taken + 1) : 1;
      stencil_.for_chunks(cost_, [&](Index, Index first, Index end) {
        sweep(state, first, end, relaxation, kept);
      });
      stencil_.for_chunks(cost_, [&](Index chunk, Index first, Index end) {
        nets_.absorb_ghosts(chunk);
        move_sites(state, first, end, relaxation, kept);
      });
    }
    const double work = stencil_.sum_over_blocks(cost_, [&](Index b) {
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) {
        const DoubleRow move = state.moves.at(b, i) = length_unit_ * DoubleRow(moves_.at(b, i));
        const DoubleRow pull =
            force_unit_ * DoubleRow(pull_at(state, b, i) + previous_net_at(state, b, i));
        sum += move * (pull - state.stiffness.at(b, 0) * move);
      }
      if (kFloats) report_fluxes(state, stencil_.block(b));
      return sum.sum();
    });
    has_derivatives_ = true;
    is_rough_ = goal.changes && roughness(state) > 0;
    return {double(steps) * cost_ * double(stencil_.sites), work};
  }

 private:
  using R = Row<Real>;
  static constexpr bool kCurved = !std::is_same_v<Derivatives, NoDerivatives>;
  static constexpr bool kFloats = std::is_same_v<Real, float>;

  // The working copies take the place of the differences.
  R* differences_of(const TvState& state, const Stencil::Block& block) const {
    return reinterpret_cast<R*>(state.differences + block.first_difference * n);
  }
  R* fluxes_of(const TvState& state, const Stencil::Block& block) const {
    return kFloats ? differences_of(state, block) + block.differences * n
                   : reinterpret_cast<R*>(state.fluxes + block.first_difference * n);
  }

  // Likewise the pulls take the place of the forces, and in floats the previous nets fit beside
  // them.
  R& pull_at(const TvState& state, Index b, Index i) const {
    return *reinterpret_cast<R*>(&state.forces.at(b, i));
  }
  R& previous_net_at(const TvState& state, Index b, Index i) const {
    return kFloats ? (&pull_at(state, b, i))[1] : previous_nets_.at(b, i);
  }

  // Positive if the forces that the round leaves are more than a share of those that made the
  // moves.
  double roughness(const TvState& state) const {
    return stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) {
        const DoubleRow used = state.stiffness.at(b, 0) * state.moves.at(b, i) / force_unit_,
                        left =
                            DoubleRow(pull_at(state, b, i) + previous_net_at(state, b, i)) - used,
                        allowed = kPrimalDual.roughness * used;
        sum += left * left - allowed * allowed;
      }
      return sum.sum();
    });
  }

  // A flux that is saturated in floats must be so in doubles, or its slack would count in the gap.
  void report_fluxes(const TvState& state, const Stencil::Block& block) const {
    DoubleRow* out = state.fluxes + block.first_difference * n;
    const R* own = fluxes_of(state, block);
    for (Index first = 0, end; first < block.differences; first = end) {
      end = stencil_.group_end(block, first);
      for (Index k = first * n; k < end * n; ++k) out[k] = DoubleRow(own[k]);
      const DoubleRow norm =
          row_products((end - first) * n, out + first * n, out + first * n).roots();
      const DoubleRow factor =
          1.0 + if_positive(1.0 / norm - 1.0, norm - kPrimalDual.saturated_in_floats);
      for (Index k = first * n; k < end * n; ++k) out[k] *= factor;
    }
  }

  // Where the forces lag behind the norms, it is the flat problem itself that is wrong, and more
  // steps would not help. An inertia that the steps cannot overcome would only hold the sites in
  // place.
  Index plan_round(const Violations& found, FlatGoal goal) {
    double& round = schedule_.round;
    if (goal.changes) {
      round *= is_rough_ ? kPrimalDual.round_growth : kPrimalDual.round_cut;
    } else if (schedule_.steps > 0 && (problem_.is_flat || found.of_norms >= found.of_forces)) {
      round *= kPrimalDual.round_growth;
    }
    round = std::clamp(round, kPrimalDual.shortest_round, PrimalDualSchedule::kLongestRound);
    most_inertia_ = kPrimalDual.first_inertia +
                    (goal.changes ? kPrimalDual.inertia_per_round * round
                                  : kPrimalDual.inertia_growth * double(schedule_.steps));
    schedule_.steps += Index(round);
    return Index(round);
  }

  // Without any strong convexity the iterates circle. Halpern's pull toward the start of each call
  // averages that out.
  bool is_anchored() const { return stencil_.sample_links > 0; }

  // One over the step length t of a group. Write r for the length by which it can move its sites,
  // so that r / t is their inertia over their stiffness. Across a difference z the Hessian is r /
  // |z| of the stiffness, and the best inertia is the root of that. But a site moves by about t at
  // a time, so t also grows with the way that it has before or behind it.
  R pace_of(const TvState& state, const Stencil::Block& block, Index first, Index end) const {
    const Index at = (block.first_difference + first) * n, rows = (end - first) * n;
    const auto norm = [&](const DoubleRow* v) {
      return row_products(rows, v + at, v + at).roots();
    };
    const DoubleRow heaviest = problem_.heaviest(block, first, end),
                    length = norm(state.differences),
                    reach = heaviest * problem_.group_mobility(block, first, end),
                    slack = at_least(1.0 - norm(state.fluxes), 0.0);
    const DoubleRow inertia = at_least(
        at_most(1.0 / (length / reach + kPrimalDual.slack_share * slack).roots(), most_inertia_),
        kPrimalDual.least_inertia);
    const DoubleRow moved = at_least(last_moves_.at(block.first_site / Stencil::kBlock, 0),
                                     problem_.largest_at_heads(last_moves_, block, first, end));
    return R(if_positive(
        length_unit_ / at_least(reach / inertia, kPrimalDual.long_share * (length + moved)),
        heaviest));
  }

  void linearize(const TvState& state, Index b) {
    if (b % 64 == 0 || n > 6) checkpoint();
    const Stencil::Block block = stencil_.block(b);
    const Buffer<R> loads(block.links, 0.0);
    R* distortions = kCurved ? distortions_ + block.first_link : distortions_;
    if constexpr (kCurved) {
      for (Index r = stencil_.sample_links; r < block.links && !has_derivatives_; ++r) {
        LinkRow link(problem_, state.x, block, r);
        distortions[r] = R(link.distortion());
        derivatives_.set(block.first_link + r, std::move(link));
      }
    }
    const R stretches = double(problem_.base.greatest_curvature > 0);
    for (Index first = 0, end; first < block.differences; first = end) {
      end = stencil_.group_end(block, first);
      const R pace = pace_of(state, block, first, end);
      R widest = 0.0;
      for (Index t = first; t < end; ++t) {
        const Stencil::Difference& difference = stencil_.pattern[std::size_t(t)];
        const R c = coefficients_[block.first_difference + t];
        R at_tail = difference.count == 2 ? 2.0 : 1.0, at_heads = 0.0;
        for (Index k = 0; k < difference.count; ++k) {
          const Index r = difference.links[k];
          if (stencil_.leads_to_sample(r)) continue;
          R factor = 1.0;
          if (skews_) factor += (k == 0 ? 1.0 : -1.0) * skews_[block.first_difference + t];
          const R at_head = factor * (1.0 + stretches * distortions[r]);
          at_tail += factor * distortions[r];
          at_heads += at_head;
          loads[r] += pace * c * at_head;
        }
        keeps_.at(b, 0) += pace * c * at_tail;
        widest = at_least(widest, c * (at_tail + at_heads));
      }
      for (Index row = block.first_difference + first; row < block.first_difference + end; ++row)
        steps_[row] = if_positive(pace * coefficients_[row] / widest, widest);
    }
    const Index at = block.first_difference * n, rows = block.differences * n;
    const Buffer<R> copies(2 * rows);
    for (Index k = 0; k < rows; ++k) {
      copies[k] = R(state.differences[at + k] * (1 / length_unit_));
      copies[rows + k] = R(state.fluxes[at + k]);
      if (is_anchored()) anchors_[at + k] = copies[rows + k];
    }
    if (rows > 0)
      std::memcpy(differences_of(state, block), copies, std::size_t(rows) * sizeof(DoubleRow));
    for (Index r = stencil_.sample_links; r < block.links; ++r)
      keeps_.add_at_heads(block.first_link + r, 0, loads[r]);
  }

  // `keeps_` comes with the inertia m of the sites.
  void prepare_sites(const TvState& state, Index b) const {
    const DoubleRow inertia = DoubleRow(keeps_.at(b, 0));
    const DoubleRow sum = inertia + length_unit_ / force_unit_ * state.stiffness.at(b, 0);
    const DoubleRow gain = if_positive(1.0 / sum, sum);
    keeps_.at(b, 0) = R(inertia * gain);
    gains_.at(b, 0) = R(gain);
    for (Index i = 0; i < n; ++i) {
      const R net = std::exchange(nets_.at(b, i), 0.0);
      if (is_anchored()) anchor_nets_.at(b, i) = net;
      const R pull = R(state.forces.at(b, i) / force_unit_ - DoubleRow(net));
      std::memcpy(&pull_at(state, b, i), &pull, sizeof(R));
      std::memcpy(&previous_net_at(state, b, i), &net, sizeof(R));
    }
  }

  // Steps the fluxes and adds up their nets. With the relaxation 0 it only adds them up.
  void sweep(const TvState& state, Index first_block, Index end_block, double relaxation,
             double kept) {
    [[maybe_unused]] const FlushDenormals flushed;
    if constexpr (!kCurved && !std::is_same_v<Size, Index>) {
      if (relaxation > 0 && problem_.model.has_single_differences() && !is_anchored())
        return sweep_edges(state, first_block, end_block, relaxation);
    }
    const Buffer<R> space((3 + 2 * stencil_.most_links + Index(stencil_.pattern.size())) * n);
    R *tails = space, *heads = tails + n, *at_tails = heads + n, *changes = at_tails + n,
      *pulls = changes + stencil_.most_links * n, *trials = pulls + stencil_.most_links * n;
    const Stencil::Difference* pattern = stencil_.pattern.data();
    const R relax = relaxation, back = 1 - kept;
    for (Index b = first_block; b < end_block; ++b) {
      if (n > kPrimalDual.small_dimension) flushed.suspended(checkpoint);
      const Stencil::Block block = stencil_.block(b);
      for (Index i = 0; i < n; ++i) tails[i] = moves_.at(b, i);
      for (Index r = 0, row = block.first_link; r < block.links; ++r, ++row) {
        R* change = changes + r * n;
        for (Index i = 0; i < n; ++i) pulls[r * n + i] = 0.0;
        if (stencil_.leads_to_sample(r) || relaxation == 0) {
          for (Index i = 0; i < n; ++i) change[i] = 0.0 - tails[i];
        } else if constexpr (kCurved) {
          for (Index i = 0; i < n; ++i) heads[i] = moves_.at_heads(row, i);
          derivatives_.push(n, row, tails, heads, change);
        } else {
          for (Index i = 0; i < n; ++i) change[i] = moves_.at_heads(row, i) - tails[i];
        }
      }
      R* fluxes = fluxes_of(state, block);
      const auto skew = [&](Index t) {
        return skews_ ? skews_ + block.first_difference + t : nullptr;
      };
      const R *z = differences_of(state, block), *steps = steps_ + block.first_difference,
              *c = coefficients_ + block.first_difference;
      for (Index first = 0, end; first < block.differences; first = end) {
        end = stencil_.group_end(block, first);
        R square = 0.0;
        for (Index t = first; t < end; ++t) {
          const R step = relaxation > 0 ? steps[t] : R(0.0);
          for (Index i = 0, k = t * n; i < n; ++i, ++k) {
            const R trial =
                fluxes[k] + step * (z[k] + combined(pattern[t], skew(t), n, changes, i));
            trials[k] = trial;
            square += trial * trial;
          }
        }
        const bool is_single = n == 1 && end == first + 1;
        const R shrink = is_single ? R(1.0) : 1.0 / at_least(square, 1.0).roots();
        for (Index t = first; t < end; ++t) {
          for (Index i = 0, k = t * n; i < n; ++i, ++k) {
            const R next = is_single ? at_most(at_least(trials[k], -1.0), 1.0) : shrink * trials[k];
            fluxes[k] += relax * (next - fluxes[k]);
            if (kept < 1)
              fluxes[k] += back * (anchors_[block.first_difference * n + k] - fluxes[k]);
            add_to_links(pattern[t], skew(t), n, c[t] * next, pulls, i);
          }
        }
      }
      for (Index i = 0; i < n; ++i) tails[i] = 0.0;
      for (Index r = 0, row = block.first_link; r < block.links; ++r, ++row) {
        const R *on_tails = pulls + r * n, *on_heads = on_tails;
        const bool to_sample = stencil_.leads_to_sample(r);
        if constexpr (kCurved) {
          if (!to_sample) {
            derivatives_.pull(n, row, on_tails, at_tails, heads);
            on_tails = at_tails, on_heads = heads;
          }
        }
        for (Index i = 0; i < n; ++i) {
          tails[i] += on_tails[i];
          if (!to_sample) nets_.add_at_heads(row, i, 0.0 - on_heads[i]);
        }
      }
      for (Index i = 0; i < n; ++i) nets_.at(b, i) += tails[i];
    }
  }

  // The same where each link is a group of its own, which keeps all in registers.
  void sweep_edges(const TvState& state, Index first_block, Index end_block, R relax) const {
    for (Index b = first_block; b < end_block; ++b) {
      const Stencil::Block block = stencil_.block(b);
      R* flux = fluxes_of(state, block);
      const R* z = differences_of(state, block);
      R tails[Size::value], nets[Size::value], trials[Size::value];
      for (Index i = 0; i < n; ++i) tails[i] = moves_.at(b, i), nets[i] = 0.0;
      for (Index row = block.first_link; row < block.first_link + block.links;
           ++row, flux += n, z += n) {
        const R step = steps_[row], c = coefficients_[row];
        for (Index i = 0; i < n; ++i)
          trials[i] = flux[i] + step * (z[i] + (moves_.at_heads(row, i) - tails[i]));
        const R shrink =
            n == 1 ? R(1.0) : 1.0 / at_least(row_products(n, trials, trials), 1.0).roots();
        for (Index i = 0; i < n; ++i) {
          const R next = n == 1 ? at_most(at_least(trials[i], -1.0), 1.0) : shrink * trials[i];
          flux[i] += relax * (next - flux[i]);
          nets[i] += c * next;
          nets_.add_at_heads(row, i, 0.0 - c * next);
        }
      }
      for (Index i = 0; i < n; ++i) nets_.at(b, i) += nets[i];
    }
  }

  void move_sites(const TvState& state, Index first_block, Index end_block, double relaxation,
                  double kept) const {
    [[maybe_unused]] const FlushDenormals flushed;
    const R relax = relaxation, back = 1 - kept;
    const R *keeps = &keeps_.at(0, 0), *gains = &gains_.at(0, 0);
    for (Index i = 0; i < n; ++i) {
      R *nets = &nets_.at(0, i), *previous = &previous_net_at(state, 0, i),
        *moves = &moves_.at(0, i);
      const R* pulls = &pull_at(state, 0, i);
      constexpr Index kStride = kFloats ? 2 : 1;
      for (Index b = first_block; b < end_block; ++b) {
        const R net = nets[b], change = net - previous[kStride * b];
        const R next = keeps[b] * moves[b] + gains[b] * ((pulls[kStride * b] + net) + change);
        nets[b] = 0.0;
        moves[b] += relax * (next - moves[b]);
        previous[kStride * b] += relax * change;
        if (kept == 1) continue;
        moves[b] -= back * moves[b];
        previous[kStride * b] += back * (anchor_nets_.at(b, i) - previous[kStride * b]);
      }
    }
  }

  const Denoising& problem_;
  PrimalDualSchedule& schedule_;
  const Stencil& stencil_;
  const Size n;
  const double cost_, length_unit_, force_unit_;
  Derivatives derivatives_;
  const Buffer<R> anchors_, coefficients_, skews_, steps_, distortions_;
  bool has_derivatives_ = false, is_rough_ = false;
  double most_inertia_ = 0;
  const SiteField<Real> moves_, nets_, previous_nets_, anchor_nets_, keeps_, gains_;
  const SiteField<double> last_moves_;  // their lengths
};

template <class Real>
std::unique_ptr<FlatSolver> make_primal_dual_in(const Denoising& problem,
                                                PrimalDualSchedule& schedule, bool transports) {
  const auto make = [&](auto* derivatives, auto n) -> std::unique_ptr<FlatSolver> {
    using Derivatives = std::remove_pointer_t<decltype(derivatives)>;
    return std::make_unique<FlatPrimalDual<Real, Derivatives, decltype(n)>>(problem, schedule, n);
  };
  NoDerivatives* none = nullptr;
  StoredDerivatives<Real>* stored = nullptr;
  AppliedDerivatives<Real>* applied = nullptr;
  const Index n = problem.n;
  // Numbers, planes, colours, directions and diffusion tensors are compiled in.
  constexpr std::integral_constant<Index, 6> six;
  if (!transports) {
    if (n == 1) return make(none, One{});
    if (n == 2) return make(none, std::integral_constant<Index, 2>{});
    return n == 3 ? make(none, Three{}) : n == 6 ? make(none, six) : make(none, n);
  }
  if constexpr (std::is_same_v<Real, float>) {
    if (n == 3) return make(stored, Three{});
    if (n == 6) return make(stored, six);
  }
  return stores_derivatives(problem) ? make(stored, n) : make(applied, n);
}

}  // namespace

std::unique_ptr<FlatSolver> make_flat_primal_dual(const Denoising& problem,
                                                  PrimalDualSchedule& schedule, bool in_floats,
                                                  bool transports) {
  return in_floats ? make_primal_dual_in<float>(problem, schedule, transports)
                   : make_primal_dual_in<double>(problem, schedule, transports);
}

}  // namespace rprox
