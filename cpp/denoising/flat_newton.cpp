// The flat problem as composites for Newton's method, which suits signals and small images. Each
// linearisation gets one step, and the barriers and multipliers outlast it. The unknowns are 1 plus
// the moves over the spread, since the method takes its units from the size of the point.

#include <map>

#include "denoising/flat_solver.hpp"
#include "denoising/links.hpp"
#include "solvers/newton/newton.hpp"

namespace rprox {
namespace {

constexpr struct {
  double most_band_entries = 5e7, band_entries_per_unknown = 64;
  double least_gap = 0.1;   // of the cost; with lower barriers the first steps would jam
  double tolerance = 1e-9;  // which only sets how stiff the rows may get at first
} kFlatNewton;

// h(values + J (x - 1)), for an h that adds over rows. The entries may change between steps.
struct AffineRows final : Map, Term, RowSum {
  struct Matrices final : MapMatrices {
    explicit Matrices(AffineRows& own) : rows(own) { jacobian_pattern = &rows.pattern; }
    void load(Index, Map&) override {}
    void value(const double* x, unsigned, double* out) override { rows.value(x, out); }
    const double* jacobian(const double*, unsigned) override { return rows.entries.data(); }
    const double* hessian(const double*, const double*, unsigned) override { return nullptr; }

    AffineRows& rows;
  };

  AffineRows() { offers.rows = this; }

  void value(const double* x, double* out) override {
    if (std::all_of(x, x + inputs, [](double entry) { return entry == 1; }))
      return copy(pattern.rows(), values.data(), out);
    Chunks(pattern.rows(), 5).run([&](Index, Index first, Index count) {
      for (auto row = std::size_t(first); row < std::size_t(first + count); ++row) {
        double sum = 0;
        for (auto k = std::size_t(pattern.starts[row]); k < std::size_t(pattern.starts[row + 1]);
             ++k)
          sum += entries[k] * (x[pattern.columns[k]] - 1);
        out[row] = values[row] + sum;
      }
    });
  }
  std::unique_ptr<MapMatrices> matrices(Index, Index, Index) override {
    return std::make_unique<Matrices>(*this);
  }
  RowForm row_form() const override { return {kind, width, 1, factors.data()}; }
  void vjp(const double*, const double* y, double* out) override {
    zero(inputs, out);
    const double* entry = entries.data();
    for (Index row = 0; row < pattern.rows(); ++row) {
      for (const Place* column = pattern.begin(row); column < pattern.end(row); ++column)
        out[*column] += y[row] * *entry++;
    }
  }
  // Newton's method reads only the form.
  Evaluation evaluate(const double*, double*) override { throw std::logic_error("no value"); }

  RowKind kind = RowKind::norms;
  Index width = 1, inputs = 0;
  Pattern pattern;
  std::vector<double> entries, values, factors, multipliers;
};

class FlatNewton final : public FlatSolver, private Term, private Composites {
 public:
  explicit FlatNewton(const Denoising& problem)
      : problem_(problem),
        stencil_(problem.stencil),
        n(problem.n),
        length_unit_(problem.lengths.spread),
        force_unit_(problem.least_stiffness * length_unit_),
        space_(make_euclidean(stencil_.sites * n)),
        nothing_(make_sum(*space_, {})),
        origin_(space_->size, 1.0),
        reached_(space_->size),
        monitor_(*space_, supervision_, 0, {origin_}, reached_) {
    offers.composites = this;
    AffineRows& fidelity = parts_[0];
    fidelity.kind = RowKind::squares;
    for (Place k = 0; k < space_->size; ++k, fidelity.pattern.end_row())
      fidelity.pattern.columns.push_back(k);
    fidelity.factors.assign(std::size_t(space_->size), 1);
    for (Index b = 0; b < stencil_.blocks; ++b) list_groups(stencil_.block(b));
    first_group_.push_back(Index(groups_.size()));
    for (auto& [width, part] : parts_) {
      part.entries.resize(part.pattern.columns.size());
      part.values.resize(std::size_t(part.pattern.rows()));
      part.multipliers.resize(part.values.size());
      part.inputs = space_->size;
    }
  }

  FlatStep advance(const TvState& state, const TvReport& report, FlatGoal goal) override {
    const double cost = newton_step_cost(problem_);
    const bool renews = !newton_ || (goal.renews_derivatives && !problem_.is_flat);
    stencil_.for_chunks(0.2 * cost / double(stencil_.sites), [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) pose_norms(state, b, renews);
    });
    pose_fidelity(state);
    if (!newton_) {
      const Limits none{kInfinity, kInfinity, kInfinity, 0};
      newton_.emplace(*space_, Group{1}, flat_, origin_, none).begin(&flat_, 1);
      const double gap =
          std::max(report.found.gap(), kFlatNewton.least_gap * report.found.counted_cost);
      if (gap > 0) newton_->set_gap(gap / (force_unit_ * length_unit_));
    }
    const double share = newton_->step_from(origin_, reached_);
    for (Index site = 0, k = 0; site < stencil_.sites; ++site) {
      for (Index i = 0; i < n; ++i) state.moves.plane(i)[site] = length_unit_ * (reached_[k++] - 1);
    }
    std::size_t number = 0;
    for (auto& [width, part] : parts_)
      copy(part.pattern.rows(), newton_->multipliers(number++), part.multipliers.data());
    for (const Norm& own : groups_) {
      const double* y = &own.part->multipliers[std::size_t(own.row)];
      const double factor = own.part->factors[std::size_t(own.row / own.part->width)];
      for (Index k = 0; k < own.part->width && share > 0; ++k)
        state.fluxes[own.difference * n + k].set(own.slot, y[k] / factor);
    }
    if (problem_.is_flat) return {cost, kNaN};
    const Vector gradient = sum_gradients(parts_.begin());
    double work = 0;
    for (Index k = 0; k < space_->size; ++k) work -= gradient[k] * (reached_[k] - 1);
    return {cost, force_unit_ * length_unit_ * work};
  }

 private:
  // One group of differences at one site.
  struct Norm {
    AffineRows* part;
    Index row, difference, slot;
  };

  // Calls body(link, factor, head) for the logs of a difference at one site, if it is present.
  template <class Body>
  void for_logs(const Stencil::Block& block, Index t, Index slot, const Body& body) const {
    const Stencil::Difference& difference = stencil_.pattern[std::size_t(t)];
    const Index entry = (block.first_difference + t) * Stencil::kBlock + slot;
    for (Index k = 0; k < difference.count && stencil_.coefficients[entry] > 0; ++k) {
      const Index link = difference.links[k];
      body(link, difference.factor(k, stencil_.skews ? stencil_.skews[entry] : 0),
           stencil_.heads[(block.first_link + link) * Stencil::kBlock + slot]);
    }
  }

  // Under curvature a row has all the coordinates of its sites, and otherwise one of each.
  void list_groups(const Stencil::Block& block) {
    first_group_.push_back(Index(groups_.size()));
    std::vector<Site> ends;
    for (Index slot = 0; slot < block.sites; ++slot) {
      for (Index first = 0, end; first < block.differences; first = end) {
        end = stencil_.group_end(block, first);
        double heaviest = 0;
        for (Index t = first; t < end; ++t)
          heaviest = std::max(heaviest, problem_.coefficients(block, t)[slot]);
        if (heaviest == 0) continue;
        AffineRows& part = parts_[(end - first) * n];
        part.width = (end - first) * n;
        part.factors.push_back(heaviest / force_unit_);
        groups_.push_back({&part, part.pattern.rows(), block.first_difference + first, slot});
        for (Index t = first; t < end; ++t) {
          ends.assign(1, Site(block.first_site + slot));
          for_logs(block, t, slot, [&](Index, double, Site head) { ends.push_back(head); });
          std::sort(ends.begin(), ends.end());
          ends.erase(std::unique(ends.begin(), ends.end()), ends.end());
          for (Index i = 0; i < n; ++i, part.pattern.end_row()) {
            for (const Site site : ends) {
              for (Index j = problem_.is_flat ? i : 0; j < (problem_.is_flat ? i + 1 : n); ++j)
                part.pattern.columns.push_back(Place(site * n + j));
            }
          }
        }
      }
    }
  }

  // Of the parts from this one on, for their multipliers.
  Vector sum_gradients(std::map<Index, AffineRows>::iterator part) {
    Vector sum(space_->size, 0.0), own(space_->size);
    for (; part != parts_.end(); ++part) {
      part->second.vjp(nullptr, part->second.multipliers.data(), own);
      add_scaled<double>(space_->size, 1, own, sum);
    }
    return sum;
  }

  // The fidelity is half the square of root(stiffness) v - pull / root(stiffness). The pull is what
  // the rows leave of the exact force.
  void pose_fidelity(const TvState& state) {
    AffineRows& fidelity = parts_[0];
    const Vector pulls = sum_gradients(++parts_.begin());
    for (Index site = 0, k = 0; site < stencil_.sites; ++site) {
      const double root = std::sqrt(state.stiffness.plane(0)[site] * length_unit_ / force_unit_);
      for (Index i = 0; i < n; ++i, ++k) {
        const double pull = pulls[k] + state.forces.plane(i)[site] / force_unit_;
        fidelity.entries[std::size_t(k)] = root;
        fidelity.values[std::size_t(k)] = root > 0 ? -pull / root : 0;
      }
    }
  }

  void pose_norms(const TvState& state, Index b, bool renews) {
    if (b % 16 == 0 || n > 6) checkpoint();
    const Stencil::Block block = stencil_.block(b);
    const Index curved_links = renews && !problem_.is_flat ? block.links : 0;
    StoredDerivatives<double> derivatives(problem_, curved_links);
    for (Index r = stencil_.sample_links; r < curved_links; ++r)
      derivatives.set(r, LinkRow(problem_, state.x, block, r));
    const Index run = problem_.is_flat ? 1 : n;
    for (Index g = first_group_[std::size_t(b)]; g < first_group_[std::size_t(b) + 1]; ++g) {
      auto [part, row, difference, slot] = groups_[std::size_t(g)];
      const double weight = part->factors[std::size_t(row / part->width)];
      for (const Index end = row + part->width; row < end; row += n, ++difference) {
        const Index t = difference - block.first_difference, k = slot;
        const double share =
            stencil_.coefficients[difference * Stencil::kBlock + k] / force_unit_ / weight;
        for (Index i = 0; i < n; ++i) {
          const auto at = std::size_t(row + i);
          part->values[at] = share * state.differences[difference * n + i][k] / length_unit_;
          part->multipliers[at] = weight * state.fluxes[difference * n + i][k];
        }
        if (!renews) continue;
        const Place* columns = part->pattern.begin(row);
        const Index length = part->pattern.end(row) - columns;
        double* entries = &part->entries[std::size_t(part->pattern.starts[std::size_t(row)])];
        const auto entries_of = [&](Index site) {
          return entries + (std::find(columns, columns + length, site * n) - columns);
        };
        zero(n * length, entries);
        for_logs(block, t, k, [&](Index link, double factor, Site head) {
          const bool to_sample = stencil_.leads_to_sample(link),
                     is_plain = problem_.is_flat || to_sample;
          double *at_tail = entries_of(block.first_site + k), *at_head = entries_of(head);
          for (Index i = 0; i < n; ++i, at_tail += length, at_head += length) {
            for (Index j = 0; j < run; ++j) {
              const double unit = run == 1 || i == j;
              at_tail[j] -= share * factor * (is_plain ? unit : derivatives.b(link, i, j, k));
              if (!to_sample)
                at_head[j] += share * factor * (is_plain ? unit : derivatives.a(link, i, j, k));
            }
          }
        });
      }
    }
  }

  void list_composites(double factor, std::vector<Composite>& found) override {
    for (auto& [width, part] : parts_)
      found.push_back({part, part, factor, 0, space_->size, part.pattern.rows()});
  }
  Evaluation evaluate(const double*, double*) override { throw std::logic_error("no value"); }
  bool is_convex() const override { return true; }

  const Denoising& problem_;
  const Stencil& stencil_;
  const Index n;
  const double length_unit_, force_unit_;
  const ManifoldPointer space_;
  const TermPointer nothing_;
  const Vector origin_, reached_;
  const Supervision supervision_{{{CriterionKind::residual, kFlatNewton.tolerance}}, 0, {}};
  Monitor monitor_;
  const Problem flat_{*nothing_, this, monitor_};
  std::map<Index, AffineRows> parts_;  // the norms by their widths, after the fidelity at 0
  std::vector<Norm> groups_;
  std::vector<Index> first_group_;  // of each block
  std::optional<Newton> newton_;
};

}  // namespace

// The factorisation is reckoned as a nested dissection, whose separators are as wide as the band.
double newton_step_cost(const Denoising& problem) {
  const Stencil& stencil = problem.stencil;
  const auto n = double(problem.n), width = double(stencil.bandwidth + 1) * n,
             unknowns = double(stencil.sites) * n;
  if (unknowns * width > kFlatNewton.most_band_entries &&
      width > kFlatNewton.band_entries_per_unknown)
    return kInfinity;
  const auto links = double(stencil.link_rows * Stencil::kBlock);
  return width * (2 * n * unknowns + 0.3 * width * width) +
         links * (100 + 10 * n * n + problem.base.cost * (problem.is_flat ? 2 : 3 + n));
}

std::unique_ptr<FlatSolver> make_flat_newton(const Denoising& problem) {
  return std::make_unique<FlatNewton>(problem);
}

}  // namespace rprox
