// The flat problem of a Stencil by a relaxed primal-dual iteration, with the steps of Pock and
// Chambolle (2011) for a step length t:
//   flux <- flux + (z + K v) / (t |row of K|), shortened to norm at most 1
//   v    <- (m v + pull + 2 net - previous net) / (m + stiffness),  m = |column of c K| / t
// where net = -(c K)^T flux. Errors in K only slow the outer iteration, which takes exact forces.

#include "denoising/stencil_tv.hpp"

namespace rprox {
namespace {

constexpr Index kSmallDimension = 10;
constexpr double kMostStoredEntries = 3e7;  // beyond that dimension
constexpr double kLongestDrift = 3e-3;
constexpr Index kRoundsPerDerivatives = 5;
constexpr double kRelaxation = 1.9;
constexpr Index kFirstPrimalDualSteps = 20, kMostPrimalDualSteps = 1000;
constexpr double kStepGrowth = 0.25;  // of all the steps so far
// A longer step lowers the gap of the forces and raises that of the norms. It is steered toward
// these ratios of the second to the first, in firm and loose blocks, which were measured as best.
constexpr double kBalances[2] = {20, 0.3};
constexpr double kLeastStepLength = 1e-12, kGreatestStepLength = 4;

double stored_link_cost(const StencilProblem& problem) {
  return double(problem.n) * (1 + 0.4 * double(problem.n));
}
double applied_link_cost(const StencilProblem& problem) { return 6 * problem.base.cost; }

bool stores_derivatives(const StencilProblem& problem) {
  const double entries =
      double(problem.stencil.link_rows * Stencil::kBlock) * double(problem.n * problem.n);
  return problem.n <= kSmallDimension ||
         (entries <= kMostStoredEntries && stored_link_cost(problem) < applied_link_cost(problem));
}

double primal_dual_step_cost(const StencilProblem& problem) {
  const double link = problem.curvature == 0        ? 0.8 * double(problem.n)
                      : stores_derivatives(problem) ? stored_link_cost(problem)
                                                    : applied_link_cost(problem);
  return 500 + link * double(problem.stencil.link_rows * Stencil::kBlock);
}

// As StoredDerivatives, where those would take too much memory.
template <class Real>
struct AppliedDerivatives {
  explicit AppliedDerivatives(const StencilProblem& problem)
      : links_(std::size_t(problem.stencil.link_rows)) {}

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
  explicit NoDerivatives(const StencilProblem&) {}
};

// Lengths are in units of the spread, and forces in those of the largest coefficient.
template <class Real, class Derivatives, class Size>
class StencilPrimalDual final : public FlatStencilSolver {
 public:
  StencilPrimalDual(const StencilProblem& problem, PrimalDualSchedule& schedule, Size dimension)
      : problem_(problem),
        schedule_(schedule),
        stencil_(problem.stencil),
        n(dimension),
        cost_(primal_dual_step_cost(problem) / double(stencil_.sites)),
        length_unit_(problem.samples.lengths.spread),
        force_unit_(std::max(problem.coefficient_range.greatest, 1e-300)),
        derivatives_(problem),
        fluxes_(stencil_.difference_rows * n),
        anchors_(is_anchored() ? stencil_.difference_rows * n : 0),
        differences_(stencil_.difference_rows * n),
        coefficients_(stencil_.difference_rows),
        steps_(stencil_.difference_rows),
        distortions_(kCurved ? stencil_.link_rows : stencil_.most_links, 0.0),
        moves_(stencil_, n),
        nets_(stencil_, n),
        previous_nets_(stencil_, n),
        anchor_nets_(stencil_, is_anchored() ? n : 0),
        pulls_(stencil_, n),
        columns_(stencil_, 1),
        keeps_(stencil_, 1),
        gains_(stencil_, 1) {
    const double* all = stencil_.coefficients;

    for (Index row = 0; row < stencil_.difference_rows; ++row)
      coefficients_[row] = R(DoubleRow::at(all + row * Stencil::kBlock) / force_unit_);
  }

  FlatStep advance(const StencilState& state, const StencilGap& gap) override {
    for (int loose = 0; loose < 2 && schedule_.steps > 0; ++loose) {
      const double ratio = kBalances[loose] * gap.of_forces[loose] / gap.of_norms[loose];
      double& length = schedule_.step_lengths[loose];
      if (ratio >= 0) length *= std::clamp(std::pow(ratio, 0.25), 0.5, 2.0);
      length = std::clamp(length, kLeastStepLength,
                          std::max(kGreatestStepLength, gap.longest / length_unit_));
    }
    const Index steps = std::min(
        kFirstPrimalDualSteps + Index(kStepGrowth * double(schedule_.steps)), kMostPrimalDualSteps);
    schedule_.steps += steps;
    stencil_.for_chunks(20 * cost_, [&](Index, Index first, Index end) {
      columns_.clear(first, end);
      moves_.clear(first, end);
      for (Index b = first; b < end; ++b) linearize(state, b);
      sweep(first, end, 0, 1);
    });
    stencil_.for_chunks(cost_, [&](Index chunk, Index first, Index end) {
      columns_.absorb_ghosts(chunk);
      nets_.absorb_ghosts(chunk);
      for (Index b = first; b < end; ++b) prepare_sites(state, b);
    });
    for (Index taken = 1; taken <= steps; ++taken) {
      if (taken % 16 == 0) checkpoint();
      const double relaxation = taken == steps  ? 1
                                : is_anchored() ? 2
                                                : kRelaxation,
                   kept = taken < steps && is_anchored() ? double(taken) / double(taken + 1) : 1;
      stencil_.for_chunks(
          cost_, [&](Index, Index first, Index end) { sweep(first, end, relaxation, kept); });
      stencil_.for_chunks(cost_, [&](Index chunk, Index first, Index end) {
        nets_.absorb_ghosts(chunk);
        move_sites(first, end, relaxation, kept);
      });
    }
    const double work = stencil_.sum_over_blocks(cost_, [&](Index b) {
      const Stencil::Block block = stencil_.block(b);
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) {
        const DoubleRow move = state.moves.at(b, i) = length_unit_ * DoubleRow(moves_.at(b, i));
        const DoubleRow pull = force_unit_ * DoubleRow(pulls_.at(b, i) + previous_nets_.at(b, i));
        sum += move * (pull - state.stiffness.at(b, 0) * move);
      }
      for (Index k = block.first_difference * n, left = block.differences * n; left-- > 0; ++k)
        state.fluxes[k] = DoubleRow(fluxes_[k]);
      return sum.sum();
    });
    if (kCurved) note_drift();
    return {double(steps) * cost_ * double(stencil_.sites), work};
  }

 private:
  using R = Row<Real>;
  static constexpr bool kCurved = !std::is_same_v<Derivatives, NoDerivatives>;

  // Without any strong convexity the iterates circle. Halpern's pull toward the start of each call
  // averages that out.
  bool is_anchored() const { return stencil_.sample_links > 0; }

  // Derivatives cost as much as a hundred steps, and serve until the sites have moved some way.
  void note_drift() {
    const double squares = stencil_.sum_over_blocks(double(n), [&](Index b) {
      R square = 0.0;
      for (Index i = 0; i < n; ++i) square += moves_.at(b, i) * moves_.at(b, i);
      return square.sum();
    });
    if (is_stale()) drift_ = 0;
    drift_ += length_unit_ * std::sqrt(problem_.curvature * squares / double(stencil_.sites));
    ++rounds_;
  }
  // Those that are applied refer to the point, which has moved.
  bool is_stale() const {
    return !std::is_same_v<Derivatives, StoredDerivatives<Real>> || drift_ > kLongestDrift ||
           rounds_ % kRoundsPerDerivatives == 0;
  }

  void linearize(const StencilState& state, Index b) {
    if (b % 64 == 0 || n > 6) checkpoint();
    const Stencil::Block block = stencil_.block(b);
    const Buffer<R> loads(block.links, 0.0);
    R* distortions = kCurved ? distortions_ + block.first_link : distortions_;
    if constexpr (kCurved) {
      for (Index r = stencil_.sample_links; r < block.links && is_stale(); ++r) {
        LinkRow link(problem_, state.x, block, r);
        distortions[r] = R(link.distortion());
        derivatives_.set(block.first_link + r, std::move(link));
      }
    }
    const R pace = 1 / schedule_.step_lengths[problem_.is_loose[b]];
    const R stretches = double(problem_.base.greatest_curvature > 0);
    for (Index first = 0, end; first < block.differences; first = end) {
      end = stencil_.group_end(block, first);
      R widest = 0.0;
      for (Index t = first; t < end; ++t) {
        const Stencil::Difference& difference = stencil_.pattern[std::size_t(t)];
        const R c = coefficients_[block.first_difference + t];
        R at_tail = difference.count == 2 ? 2.0 : 1.0, at_heads = 0.0;
        for (Index k = 0; k < difference.count; ++k) {
          const Index r = difference.links[k];
          if (stencil_.leads_to_sample(r)) continue;
          const R at_head = 1.0 + stretches * distortions[r];
          at_tail += distortions[r];
          at_heads += at_head;
          loads[r] += pace * c * at_head;
        }
        columns_.at(b, 0) += pace * c * at_tail;
        widest = at_least(widest, c * (at_tail + at_heads));
      }
      for (Index row = block.first_difference + first; row < block.first_difference + end; ++row) {
        steps_[row] = if_positive(pace * coefficients_[row] / widest, widest);
        for (Index k = row * n; k < (row + 1) * n; ++k) {
          fluxes_[k] = R(state.fluxes[k]);
          if (is_anchored()) anchors_[k] = fluxes_[k];
          differences_[k] = R(state.differences[k] * (1 / length_unit_));
        }
      }
    }
    for (Index r = stencil_.sample_links; r < block.links; ++r)
      columns_.add_at_heads(block.first_link + r, 0, loads[r]);
  }

  void prepare_sites(const StencilState& state, Index b) const {
    const DoubleRow inertia = DoubleRow(columns_.at(b, 0));
    const DoubleRow sum = inertia + length_unit_ / force_unit_ * state.stiffness.at(b, 0);
    const DoubleRow gain = if_positive(1.0 / sum, sum);
    keeps_.at(b, 0) = R(inertia * gain);
    gains_.at(b, 0) = R(gain);
    for (Index i = 0; i < n; ++i) {
      const R net = std::exchange(nets_.at(b, i), 0.0);
      previous_nets_.at(b, i) = net;
      if (is_anchored()) anchor_nets_.at(b, i) = net;
      pulls_.at(b, i) = R(state.forces.at(b, i) / force_unit_ - DoubleRow(net));
    }
  }

  // Steps the fluxes and adds up their nets. With the relaxation 0 it only adds them up.
  void sweep(Index first_block, Index end_block, double relaxation, double kept) {
    [[maybe_unused]] const FlushDenormals flushed;
    const Buffer<R> space((3 + 2 * stencil_.most_links + Index(stencil_.pattern.size())) * n);
    R *tails = space, *heads = tails + n, *at_tails = heads + n, *changes = at_tails + n,
      *pulls = changes + stencil_.most_links * n, *trials = pulls + stencil_.most_links * n;
    const Stencil::Difference* pattern = stencil_.pattern.data();
    const R relax = relaxation, back = 1 - kept;
    for (Index b = first_block; b < end_block; ++b) {
      if (n > kSmallDimension) flushed.suspended(checkpoint);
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
      R* fluxes = fluxes_ + block.first_difference * n;
      const R *z = differences_ + block.first_difference * n,
              *steps = steps_ + block.first_difference, *c = coefficients_ + block.first_difference;
      for (Index first = 0, end; first < block.differences; first = end) {
        end = stencil_.group_end(block, first);
        R square = 0.0;
        for (Index t = first; t < end; ++t) {
          const R step = relaxation > 0 ? steps[t] : R(0.0);
          for (Index i = 0, k = t * n; i < n; ++i, ++k) {
            const R trial = fluxes[k] + step * (z[k] + combined(pattern[t], n, changes, i));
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
            add_to_links(pattern[t], n, c[t] * next, pulls, i);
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

  void move_sites(Index first_block, Index end_block, double relaxation, double kept) const {
    [[maybe_unused]] const FlushDenormals flushed;
    const R relax = relaxation, back = 1 - kept;
    const R *keeps = &keeps_.at(0, 0), *gains = &gains_.at(0, 0);
    for (Index i = 0; i < n; ++i) {
      R *nets = &nets_.at(0, i), *previous = &previous_nets_.at(0, i), *moves = &moves_.at(0, i);
      const R* pulls = &pulls_.at(0, i);
      for (Index b = first_block; b < end_block; ++b) {
        const R net = nets[b], change = net - previous[b];
        const R next = keeps[b] * moves[b] + gains[b] * ((pulls[b] + net) + change);
        nets[b] = 0.0;
        moves[b] += relax * (next - moves[b]);
        previous[b] += relax * change;
        if (kept == 1) continue;
        moves[b] -= back * moves[b];
        previous[b] += back * (anchor_nets_.at(b, i) - previous[b]);
      }
    }
  }

  const StencilProblem& problem_;
  PrimalDualSchedule& schedule_;
  const Stencil& stencil_;
  const Size n;
  const double cost_, length_unit_, force_unit_;
  Derivatives derivatives_;
  const Buffer<R> fluxes_, anchors_, differences_, coefficients_, steps_, distortions_;
  double drift_ = 0;  // the root mean square, in radii of curvature
  Index rounds_ = 0;
  const SiteField<Real> moves_, nets_, previous_nets_, anchor_nets_, pulls_, columns_, keeps_,
      gains_;
};

template <class Real>
std::unique_ptr<FlatStencilSolver> make_primal_dual_in(const StencilProblem& problem,
                                                       PrimalDualSchedule& schedule) {
  const auto make = [&](auto* derivatives, auto n) -> std::unique_ptr<FlatStencilSolver> {
    using Derivatives = std::remove_pointer_t<decltype(derivatives)>;
    return std::make_unique<StencilPrimalDual<Real, Derivatives, decltype(n)>>(problem, schedule,
                                                                               n);
  };
  NoDerivatives* none = nullptr;
  StoredDerivatives<Real>* stored = nullptr;
  AppliedDerivatives<Real>* applied = nullptr;
  const Index n = problem.n;
  if (problem.curvature == 0) return n == 1 ? make(none, One{}) : make(none, n);
  // Directions and diffusion tensors are compiled in.
  if constexpr (std::is_same_v<Real, float>) {
    if (n == 3) return make(stored, Three{});
    if (n == 6) return make(stored, std::integral_constant<Index, 6>{});
  }
  return stores_derivatives(problem) ? make(stored, n) : make(applied, n);
}

}  // namespace

std::unique_ptr<FlatStencilSolver> make_stencil_primal_dual(const StencilProblem& problem,
                                                            PrimalDualSchedule& schedule,
                                                            bool single_precision) {
  return single_precision ? make_primal_dual_in<float>(problem, schedule)
                          : make_primal_dual_in<double>(problem, schedule);
}

}  // namespace rprox
