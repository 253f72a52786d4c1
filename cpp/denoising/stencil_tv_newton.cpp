// The flat problem of a Stencil by a primal-dual interior-point method, for systems that are
// banded, as that of a signal is. Each linearisation gets one step of Mehrotra's predictor and
// corrector.

#include "denoising/cone_pair.hpp"
#include "denoising/stencil_tv.hpp"
#include "linalg/band_matrix.hpp"

namespace rprox {
namespace {

constexpr double kMostBandEntries = 5e7, kBandEntriesPerUnknown = 64;
constexpr double kToBoundary = 0.99;
// Under curvature the flat problem moves, so its products may not run ahead of the true gap.
constexpr double kLeastProductShare = 0.02;
constexpr double kLeastMarginShare = 0.3, kLeastRoomShare = 0.02;  // of the gap, and of mu

Index band_width(const StencilProblem& problem) {
  return (problem.stencil.bandwidth + 1) * problem.n;
}

// y = c z and its derivative, for one group of a block. The columns are the coordinates of the
// site, and then those of the head of each link.
struct LinearGroup {
  LinearGroup(const StencilProblem& problem, const StencilState& state,
              const StoredDerivatives<double>* derivatives, const Stencil::Block& own, Index first,
              Index end)
      : block(own),
        n(problem.n),
        row(block.first_difference + first),
        rows((end - first) * n),
        y(rows) {
    const Stencil& stencil = problem.stencil;
    const auto for_links = [&](const auto& body) {
      for (Index t = first; t < end; ++t) {
        const Stencil::Difference& difference = stencil.pattern[std::size_t(t)];
        for (Index k = 0; k < difference.count; ++k)
          body(t, difference.links[k], difference.kSigns[k]);
      }
    };
    const Buffer<Index> places(block.links, 0);
    link_rows = Buffer<Index>(block.links + 1);
    for_links([&](Index, Index link, double) {
      if (stencil.leads_to_sample(link) || places[link] > 0) return;
      link_rows[places[link] = ends++] = block.first_link + link;
    });
    transposed = Buffer<DoubleRow>(ends * n * rows, 0.0);
    for_links([&](Index t, Index link, double sign) {
      const DoubleRow c = sign * problem.coefficients(block, t);
      const bool is_curved = derivatives && places[link] > 0;
      DoubleRow *at_tail = transposed + (t - first) * n,
                *at_head = at_tail + places[link] * n * rows;
      for (Index i = 0, link_row = block.first_link + link; i < n; ++i) {
        for (Index j = is_curved ? 0 : i; j < (is_curved ? n : i + 1); ++j) {
          at_tail[j * rows + i] -= is_curved ? c * derivatives->b(link_row, i, j) : c;
          if (places[link] > 0)
            at_head[j * rows + i] += is_curved ? c * derivatives->a(link_row, i, j) : c;
        }
      }
    });
    for (Index t = first, k = 0; t < end; ++t) {
      const DoubleRow c = problem.coefficients(block, t);
      for (Index i = 0; i < n; ++i, ++k) y[k] = c * state.differences[row * n + k];
    }
  }

  const DoubleRow* column(Index p) const { return transposed + p * rows; }

  void apply(const SiteField<double>& moves, DoubleRow* dy) const {
    std::fill_n(dy, rows, 0.0);
    for (Index end = 0, p = 0; end < ends; ++end) {
      for (Index i = 0; i < n; ++i, ++p) {
        const DoubleRow move = end ? moves.at_heads(link_rows[end], i)
                                   : moves.at(block.first_site / Stencil::kBlock, i);
        for (Index k = 0; k < rows; ++k) dy[k] += column(p)[k] * move;
      }
    }
  }
  void add_transposed(const DoubleRow* flux, const SiteField<double>& sums) const {
    for (Index end = 0, p = 0; end < ends; ++end) {
      for (Index i = 0; i < n; ++i, ++p) {
        const DoubleRow sum = row_products(rows, column(p), flux);
        end ? sums.add_at_heads(link_rows[end], i, sum)
            : sums.at(block.first_site / Stencil::kBlock, i) += sum;
      }
    }
  }

  const Stencil::Block& block;
  const Index n, row, rows;
  const Buffer<DoubleRow> y;
  Index ends = 1;
  Buffer<Index> link_rows;  // of each end but the first
  Buffer<DoubleRow> transposed;
};

class StencilNewton final : public FlatStencilSolver {
 public:
  explicit StencilNewton(const StencilProblem& problem)
      : problem_(problem),
        stencil_(problem.stencil),
        n(problem.n),
        cost_(newton_step_cost(problem) / double(stencil_.sites)),
        band_(stencil_.sites * n, band_width(problem)),
        unknowns_(stencil_.sites * n),
        pushes_(stencil_, n),
        margins_(stencil_.difference_rows),
        targets_(stencil_.difference_rows * (n + 1)) {
    if (problem.curvature > 0) derivatives_.emplace(problem);
    for (Index b = 0; b < stencil_.blocks; ++b) {
      const Stencil::Block block = stencil_.block(b);
      for (Index t = 0; t < block.differences; t = stencil_.group_end(block, t))
        groups_ += Stencil::kBlock;
    }
  }

  FlatStep advance(const StencilState& state, const StencilGap& gap) override {
    // The method must start well inside the cones, which the next judgement then sees.
    if (!std::exchange(has_started_, true)) {
      std::fill_n(margins_.data(), stencil_.difference_rows, gap.cost / groups_);
      std::fill_n(state.fluxes.data(), stencil_.difference_rows * n, 0.0);
      stencil_.for_chunks(1, [&](Index, Index first, Index end) { state.moves.clear(first, end); });
      return {0, 0};
    }
    store_derivatives(state);
    factor(state);
    const Sums predicted = find_step(state, [&](const Cones& at) { at.pair.predict(at.target); });
    const double reach = 1 / std::max(predicted.crowding, 1.0),
                 left =
                     1 + reach * (predicted.first + reach * predicted.second) / predicted.product;
    const double mu = std::max(predicted.product * std::pow(std::clamp(left, 0.0, 1.0), 3),
                               std::min(predicted.product, kLeastProductShare * gap.total())) /
                      groups_;
    const Sums corrected = find_step(state, [&](const Cones& at) {
      at.follow(state.moves);
      at.pair.correct(mu, at.ds, at.du, at.target);
    });
    const double length = std::min(1.0, kToBoundary / std::max(corrected.crowding, 1e-9));
    double work = 0;
    for (Index i = 0; i < n; ++i)
      work += dot(stencil_.sites, state.forces.plane(i), state.moves.plane(i));
    take_step(state, length, mu);
    return {cost_ * double(stencil_.sites), (1 - length) * length * work};
  }

 private:
  struct Sums {
    double product = 0, first = 0, second = 0, crowding = 0;
  };

  struct Cones {
    // The step that these moves and the target imply.
    void follow(const SiteField<double>& moves) const {
      group.apply(moves, ds + 1);
      pair.complete(target, ds, du);
    }

    const LinearGroup& group;
    const ConePair& pair;
    DoubleRow *target, *ds, *du;
  };

  template <class Visit>
  void for_groups(const StencilState& state, Index first_block, Index end_block,
                  const Visit& visit) const {
    for (Index b = first_block; b < end_block; ++b) {
      if (b % 16 == 0 || n > 6) checkpoint();
      const Stencil::Block block = stencil_.block(b);
      for (Index first = 0, end; first < block.differences; first = end) {
        end = stencil_.group_end(block, first);
        const LinearGroup group(problem_, state, derivatives_ ? &*derivatives_ : nullptr, block,
                                first, end);
        const DoubleRow* flux = state.fluxes + group.row * n;
        // On the central path the margin exceeds the gap. Curvature may have moved y off it.
        DoubleRow& margin = margins_[group.row];
        margin = at_least(margin, kLeastMarginShare *
                                      (row_products<double>(group.rows, group.y, group.y).roots() -
                                       row_products<double>(group.rows, group.y, flux)));
        const ConePair pair(group.rows, group.y, margin, flux);
        const Buffer<DoubleRow> steps(2 * (group.rows + 1));
        visit(Cones{group, pair, targets_ + group.row * (n + 1), steps, steps + group.rows + 1});
      }
    }
  }

  void store_derivatives(const StencilState& state) {
    if (!derivatives_) return;
    stencil_.for_chunks(cost_, [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        checkpoint();
        const Stencil::Block block = stencil_.block(b);
        for (Index r = stencil_.sample_links; r < block.links; ++r)
          derivatives_->set(block.first_link + r, LinkRow(problem_, state.x, block, r));
      }
    });
  }

  void factor(const StencilState& state) const {
    band_.clear();
    for (Index k = 0; k < stencil_.sites * n; ++k)
      band_.row(k)[k] = state.stiffness.plane(0)[k / n];
    for_groups(state, 0, stencil_.blocks, [&](const Cones& at) { add_to_band(at); });
    band_.factor();
  }

  void add_to_band(const Cones& at) const {
    constexpr Index kBlock = Stencil::kBlock;
    const LinearGroup& group = at.group;
    const Index count = group.block.sites;
    const Buffer<Index> unknowns(group.ends * n * kBlock);  // negative where a link is absent
    for (Index p = 0; p < group.ends * n; ++p) {
      Index* own = unknowns + p * kBlock;
      const Site* heads = p < n ? nullptr : stencil_.heads + group.link_rows[p / n] * kBlock;
      for (Index k = 0, i = p % n; k < count; ++k)
        own[k] = (heads ? heads[k] : group.block.first_site + k) * n + i;
      copy(group.rows, group.column(p), at.ds);
      at.pair.respond(at.ds);
      for (Index q = 0; q <= p; ++q) {
        const DoubleRow entry = row_products(group.rows, group.column(q), at.ds);
        for (Index k = 0; k < count; ++k) {
          const Index other = unknowns[q * kBlock + k], low = std::min(own[k], other),
                      high = std::max(own[k], other);
          if (low >= 0) band_.row(high)[low] += q < p && low == high ? 2 * entry[k] : entry[k];
        }
      }
    }
  }

  // `aim` sets the targets. Leaves the moves in the state.
  template <class Aim>
  Sums find_step(const StencilState& state, const Aim& aim) const {
    stencil_.for_chunks(0.1 * cost_, [&](Index, Index first, Index end) {
      pushes_.clear(first, end);
      for_groups(state, first, end, [&](const Cones& at) {
        aim(at);
        copy(at.group.rows, at.target + 1, at.ds);
        at.pair.respond(at.ds);
        at.group.add_transposed(at.ds, pushes_);
      });
    });
    for (Index chunk = 0; chunk < stencil_.chunks.count; ++chunk) pushes_.absorb_ghosts(chunk);
    for (Index site = 0, k = 0; site < stencil_.sites; ++site) {
      for (Index i = 0; i < n; ++i)
        unknowns_[k++] = state.forces.plane(i)[site] + pushes_.plane(i)[site];
    }
    band_.solve(unknowns_);
    for (Index site = 0, k = 0; site < stencil_.sites; ++site) {
      for (Index i = 0; i < n; ++i) state.moves.plane(i)[site] = unknowns_[k++];
    }
    std::vector<Sums> parts(std::size_t(stencil_.chunks.count));
    stencil_.for_chunks(0.1 * cost_, [&](Index chunk, Index first, Index end) {
      Sums own;
      for_groups(state, first, end, [&](const Cones& at) {
        at.follow(state.moves);
        const auto [linear, quadratic] = at.pair.product_terms(at.ds, at.du);
        own.product += at.pair.product().sum();
        own.first += linear.sum();
        own.second += quadratic.sum();
        own.crowding = at.pair.crowding(at.ds, at.du).greatest(own.crowding);
      });
      parts[std::size_t(chunk)] = own;
    });
    Sums all;
    for (const Sums& part : parts) {
      all = {all.product + part.product, all.first + part.first, all.second + part.second,
             std::max(all.crowding, part.crowding)};
    }
    return all;
  }

  void take_step(const StencilState& state, double length, double mu) const {
    stencil_.for_chunks(0.1 * cost_, [&](Index, Index first, Index end) {
      for_groups(state, first, end, [&](const Cones& at) {
        const LinearGroup& group = at.group;
        at.follow(state.moves);
        DoubleRow& margin = margins_[group.row];
        const DoubleRow before = row_products<double>(group.rows, group.y, group.y).roots();
        for (Index k = 0; k < group.rows; ++k) {
          group.y[k] += length * at.ds[k + 1];
          state.fluxes[group.row * n + k] -= length * at.du[k + 1];
        }
        const DoubleRow after = row_products<double>(group.rows, group.y, group.y).roots();
        // No pair may come much nearer to the boundary than on the central path.
        const double room = kLeastRoomShare * mu;
        margin = at_least(margin + length * at.ds[0] + (before - after), room);
        DoubleRow* flux = state.fluxes + group.row * n;
        const DoubleRow longest = 1.0 - room / (after + margin + room),
                        shrink = longest /
                                 at_least(row_products(group.rows, flux, flux).roots(), longest);
        for (Index k = 0; k < group.rows; ++k) flux[k] *= shrink;
      });
    });
    stencil_.for_chunks(double(n), [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        for (Index i = 0; i < n; ++i) state.moves.at(b, i) *= length;
      }
    });
  }

  const StencilProblem& problem_;
  const Stencil& stencil_;
  const Index n;
  const double cost_;  // of a site
  const BandMatrix band_;
  const Vector unknowns_;
  const SiteField<double> pushes_;
  const Buffer<DoubleRow> margins_, targets_;
  std::optional<StoredDerivatives<double>> derivatives_;
  double groups_ = 0;  // with those that are absent, which follow along
  bool has_started_ = false;
};

}  // namespace

double newton_step_cost(const StencilProblem& problem) {
  const auto n = double(problem.n), width = double(band_width(problem)),
             unknowns = double(problem.stencil.sites) * n;
  if (unknowns * width > kMostBandEntries && width > kBandEntriesPerUnknown) return kInfinity;
  const auto links = double(problem.stencil.link_rows * Stencil::kBlock);
  return unknowns * width * (4 + 0.1 * width) +
         links * (10 * n * n + problem.base.cost * (problem.curvature > 0 ? 3 + n : 2));
}

std::unique_ptr<FlatStencilSolver> make_stencil_newton(const StencilProblem& problem) {
  return std::make_unique<StencilNewton>(problem);
}

}  // namespace rprox
