// Absolute values and bounds. Each side of a row is h(s) = max(low s, high s) of its signed excess
// s. That is [-w, w] for w |s|, [0, rho] for s <= 0 and [-rho, rho] for s = 0, where the penalty
// rho grows until it suffices (Gould, Orban and Toint). A hard bound has an infinite one.
//
// With s = p - n and mu / p + mu / n = high - low, the merit is high p - low n - mu log(p n).

#include "solvers/newton/rows.hpp"

namespace rprox {
namespace {

constexpr struct {
  double first_penalty = 10;          // times the multiplier that would balance the objective
  double growth = 10, pressed = 0.1;  // of a penalty, once its multiplier comes this near to it
  double faint = 1e-4;                // of the multiplier that its row would need to be felt
  double free_reach =
      10;  // times its size; beyond that, a barrier no longer pushes a free row outward
  double least_dual =
      0.03;  // of mu / slack; with a smaller multiplier, steps would run through the row
  double eased = 30, fastest_easing = 1e-3;  // times its multiplier, and its last value
  double to_bound = 0.995;                   // of the way to a hard bound
  double holding = 1e120;                    // the weight of a coordinate with equal bounds
} kKinkRows;

struct Slacks {
  [[gnu::always_inline]] Slacks(Lane excess, Lane width, Lane mu) {
    const Lane size = magnitude(excess), m = mu / width;
    small = m + 2.0 * m * (m / (size + root(size * size + 4.0 * m * m) + 1e-300));
    is_above = excess > 0.0;
    p = is_above ? size + small : small;
    n = is_above ? small : size + small;
  }
  Lane small, p, n;
  LaneMask is_above;
};

class KinkRows final : public Rows {
 public:
  KinkRows(Group problems, Index entries, bool may_hold)
      : Rows(problems, entries, 1), may_hold_(may_hold) {}

  void load(Index lane, const RowForm& form, bool is_hard) override {
    has_hard_ |= is_hard;
    is_constraint_ = form.kind == RowKind::bounds;
    double present = 0;
    for (Index i = 0; i < count; ++i) {
      const double weight = form.weight_of(i);
      const double lower = !is_constraint_ ? 0 : form.lower[i];
      const double upper = !is_constraint_ ? 0 : form.upper[i];
      const bool is_equal = lower == upper,
                 is_held = is_equal && is_hard && may_hold_ && weight > 0;
      if (is_held && !held_.count) held_ = Field(group, count);
      multipliers.at(i, lane) = is_constraint_ ? 0 : weight;  // tells the size of its force
      if (held_.count) held_.at(i, lane) = is_held ? kKinkRows.holding : 0;
      for (Side& side : sides_) {
        const double bound = side.sign > 0 ? upper : lower;
        const bool exists =
            weight > 0 && !is_held && std::isfinite(bound) && (side.sign > 0 || !is_equal);
        if (exists && !side.high.count) side.allocate(group, count);
        if (!side.high.count) continue;
        const double high = !is_constraint_ ? weight : is_hard && !is_equal ? kInfinity : 1;
        side.bound.at(i, lane) = exists ? bound : 0;
        side.high.at(i, lane) = exists ? high : 0;
        side.low.at(i, lane) = exists && is_equal ? -high : 0;
        side.mu.at(i, lane) = side.lean.at(i, lane) = 0;
        present += exists;
      }
    }
    group.set(barriers, lane, present);
  }

  Lane cost(const Field& r) const override {
    Lane sum{};
    if (!is_constraint_)
      for_sides(r, [&](const At& a) RPROX_INLINE { sum += a.only(a.high * magnitude(a.s)); });
    return group.sum(sum);
  }

  Merit merit(const Field& r) const override {
    Merit sum;
    for_sides(r, [&](const At& a) RPROX_INLINE { add_merit(a, a.slacks(), sum); });
    return {group.sum(sum.value), group.sum(sum.size), group.sum(sum.penalty)};
  }

  Merit linearise(const Field& r, Lane) override {
    Merit sum;
    slope.clear(), multipliers.clear();
    held_.count ? weights.diagonal.take(held_) : weights.diagonal.clear();
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Side& side = a.side;
      const Index k = a.pack;
      const Slacks slacks = a.slacks();
      add_merit(a, slacks, sum);
      const Lane top = a.mu() / slacks.p, bottom = a.mu() / slacks.n;
      const Lane below = side.below_high[k] =
                     larger(side.below_high[k], kKinkRows.least_dual * top),
                 above = side.above_low[k] =
                     larger(side.above_low[k], kKinkRows.least_dual * bottom);
      const Lane weight = side.weight[k] = 1.0 / (slacks.p / below + slacks.n / above);
      side.lag[k] = slacks.is_above ? below - top : bottom - above;
      const Lane own = slacks.is_above ? a.high - top : a.low + bottom;
      slope[k] += a.only(side.sign * (own - a.mu() * side.lean[k]));
      multipliers[k] += a.only(side.sign * (below < above ? a.high - below : a.low + above));
      weights.diagonal[k] += a.only(weight);
    });
    return {group.sum(sum.value), group.sum(sum.size), group.sum(sum.penalty)};
  }

  Lane begin(const Field& r, const RowScales& scales, Lane force, Lane length) override {
    Lane sum{};
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Lane norm = scales.norms[a.pack], own = norm > 0.0 ? norm : lane_of(1);
      const Lane reach = own * length, size = magnitude(a.s);
      if (!is_constraint_) return void(sum += a.only(a.high * size));
      const LaneMask is_elastic = a.exists & (a.high < kInfinity), is_equation = a.low < 0.0;
      const Lane penalty = kKinkRows.first_penalty * force / own;
      a.side.high[a.pack] = is_elastic ? penalty : a.high;
      a.side.low[a.pack] = is_equation ? -penalty : Lane{};
      a.side.lean[a.pack] = is_equation
                                ? Lane{}
                                : 1.0 / (kKinkRows.free_reach *
                                         larger(size, scales.sizes[a.pack] > 0.0
                                                          ? smaller(scales.sizes[a.pack], reach)
                                                          : reach));
      // A bound that is far away says nothing about the problem.
      sum += a.only(force / own * ((is_equation | (a.s > 0.0)) ? size : smaller(size, reach)));
    });
    return group.sum(sum);
  }

  void restart(const Field& r, Lane mu, LaneMask problems) override {
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Side& side = a.side;
      const Slacks slacks(a.s, a.high - a.low, mu);
      // A higher barrier must not pull harder.
      side.lean[a.pack] *=
          (problems & (a.mu() > 0.0)) ? smaller(a.mu() / mu, lane_of(1)) : lane_of(1);
      side.mu[a.pack] = problems ? mu : side.mu[a.pack];
      side.below_high[a.pack] = problems ? mu / slacks.p : side.below_high[a.pack];
      side.above_low[a.pack] = problems ? mu / slacks.n : side.above_low[a.pack];
    });
  }

  Lane slope_gain(const Field& r, const Field& change, Lane t) const override {
    Lane sum{};
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Lane move = a.side.sign * change[a.pack];
      const auto slope_at = [&](Lane excess) {
        const Slacks slacks(excess, a.high - a.low, a.mu());
        return slacks.is_above ? a.high - a.mu() / slacks.p : a.low + a.mu() / slacks.n;
      };
      sum += a.only((slope_at(a.s + t * move) - slope_at(a.s)) * move);
    });
    return group.sum(sum);
  }

  Lane longest_multiple(const Field& r, const Field& change) const override {
    Lane fastest{};
    if (!has_hard_) return lane_of(kInfinity);
    for_sides(r, [&](const At& a) RPROX_INLINE {
      fastest = larger(a.high == kInfinity ? -a.side.sign * change[a.pack] / a.s : Lane{}, fastest);
    });
    return kKinkRows.to_bound / group.largest(fastest);
  }

  LaneMask is_inside(const Field& r) const override {
    LaneMask is_outside = kNone;
    if (has_hard_)
      for_sides(
          r, [&](const At& a) RPROX_INLINE { is_outside |= (a.high == kInfinity) & ~(a.s < 0.0); });
    return ~group.some(is_outside);
  }

  void aim_at_kinks(const Field& r) override {
    slope.take(multipliers);
    for_sides(r, [&](const At& a) RPROX_INLINE {
      slope[a.pack] += a.only(a.side.sign * (a.side.lag[a.pack] = a.side.weight[a.pack] * a.s));
    });
  }

  void advance(const Field& change, Lane kept, LaneMask problems) override {
    for_sides(change, [&](const At& a) RPROX_INLINE {
      Lane &below = a.side.below_high[a.pack], &above = a.side.above_low[a.pack];
      const Lane step =
          larger(smaller(a.dual_step(change), (1.0 - kept) * below), (kept - 1.0) * above);
      below = problems ? below - step : below;
      above = problems ? above + step : above;
    });
  }

  void settle(const Field& r, const Field& change, const RowScales& scales,
              const Field& subgradients, const Field& gaps, const Field& kinks) const override {
    for (Index k = 0; k < r.packs; ++k) {
      subgradients[k] = held_.count ? held_[k] * change[k] : Lane{};
      gaps[k] = Lane{}, kinks[k] = lane_of(kNaN);
    }
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Index k = a.pack;
      const Lane step = a.dual_step(change);
      const Lane below = larger(a.side.below_high[k] - step, Lane{}),
                 above = larger(a.side.above_low[k] + step, Lane{});
      const Lane y = below < above ? a.high - below : a.low + above;
      const LaneMask is_above = a.s > 0.0;
      const LaneMask may_leave = is_constraint_ ? (a.low == 0.0) & ~is_above : kAll;
      // The row leaves its kink if the error that this makes in the gradient is the smaller one.
      const LaneMask is_off =
          may_leave &
          ((is_above ? below : above) * scales.reach[k] * scales.units[k] < magnitude(a.s));
      subgradients[k] += a.only(a.side.sign * (is_off ? (is_above ? a.high : a.low) : y));
      const LaneMask is_on = a.exists & ~is_off;
      gaps[k] = is_on ? larger(gaps[k], magnitude(a.s)) : gaps[k];
      kinks[k] = is_on ? a.side.bound[k] : kinks[k];
    });
  }

  // A row at its kink lies multiplier / weight from it, and its weight is about distance^2 / mu,
  // for the distance of its multiplier to the nearer end. A larger weight than the goal needs would
  // drown the rest of the matrix in rounding.
  Lane tighten(Lane mu, const RowScales& scales, Lane goal, LaneMask problems) override {
    Lane sum{};
    for_sides(slope, [&](const At& a) RPROX_INLINE {
      const Index k = a.pack;
      const Lane held = larger(magnitude(multipliers[k]), scales.holds[k]);
      if (is_constraint_) ease(a, held, problems);
      const Lane distance = smaller(a.side.below_high[k], a.side.above_low[k]);
      const Lane slack = larger(goal * larger(scales.units[k], scales.sizes[k]),
                                4 * kEpsilon * (scales.sizes[k] + magnitude(a.side.bound[k])));
      const Lane least = smaller(distance * (distance / held) * slack, kKinkRows.growth * a.mu());
      a.side.mu[k] = problems ? larger(least, mu) : a.mu();
      sum += a.only(larger(smaller(a.mu(), held * slack), mu));
    });
    return group.sum(sum);
  }

  void violations(const Field& r, const Field& out) const override {
    out.clear();
    if (!is_constraint_) return;
    for_sides(r, [&](const At& a) RPROX_INLINE {
      out[a.pack] = larger(a.only(a.low < 0.0 ? magnitude(a.s) : a.s), out[a.pack]);
    });
  }

  LaneMask needs_more(const Field& r, const RowScales& scales) const override {
    LaneMask found = kNone;
    if (is_constraint_)
      for_sides(r, [&](const At& a) RPROX_INLINE { found |= is_too_low(a, scales); });
    return group.some(found);
  }

  // Inequalities usually hold each other, and a high penalty does them no harm, so all grow
  // together.
  void raise(const Field& r, const RowScales& scales, LaneMask problems) override {
    if (!is_constraint_) return;
    for_sides(r, [&](const At& a) RPROX_INLINE {
      const Index k = a.pack;
      const LaneMask own = is_too_low(a, scales);
      const LaneMask grows = problems & (own | (a.exists & (a.low == 0.0) & (a.high < kInfinity)));
      const Lane wanted =
          kKinkRows.growth *
          (own & is_finite(scales.holds[k]) ? larger(scales.holds[k], a.high) : a.high);
      const Lane added = grows ? wanted - a.high : Lane{}, opposite = a.low < 0.0 ? added : Lane{};
      a.side.high[k] += added, a.side.below_high[k] += added;
      a.side.low[k] -= opposite, a.side.above_low[k] += opposite;
    });
  }

 private:
  struct Side {
    void allocate(Group group, Index count) {
      for (Field* field : {&bound, &low, &high, &mu, &lean, &below_high, &above_low, &weight, &lag})
        *field = Field(group, count);
    }

    double sign;
    Field bound{}, low{}, high{}, mu{};  // `high` is 0 where the side does not exist
    Field lean{};                        // the merit gains -mu lean s, which bounds it below
    Field below_high{}, above_low{};     // the multiplier's distances to the ends of its interval
    Field weight{}, lag{};               // its step is lag + weight times that of s
  };

  // One Lane of one side.
  struct At {
    Lane only(Lane value) const { return exists ? value : Lane{}; }
    Lane mu() const { return side.mu[pack]; }
    [[gnu::always_inline]] Slacks slacks() const { return {s, high - low, mu()}; }
    Lane dual_step(const Field& change) const {
      return side.lag[pack] + side.weight[pack] * side.sign * change[pack];
    }

    const Side& side;
    Index pack;
    Lane s, low, high;
    LaneMask exists;
  };

  template <class Body>
  [[gnu::always_inline]] void for_sides(const Field& r, const Body& body) const {
    for (const Side& side : sides_) {
      for (Index k = 0; k < side.high.packs; ++k) {
        body(At{side, k, side.sign * (r[k] - side.bound[k]), side.low[k], side.high[k],
                side.high[k] > 0.0});
      }
    }
  }

  [[gnu::always_inline]] static LaneMask is_too_low(const At& a, const RowScales& scales) {
    const Lane below = a.side.below_high[a.pack], above = a.side.above_low[a.pack],
               holds = scales.holds[a.pack];
    const LaneMask is_equation = a.low < 0.0;
    const LaneMask is_faint =
        (is_equation | (a.s > 0.0)) & is_finite(holds) & (a.high < kKinkRows.faint * holds);
    const LaneMask is_pressed =
        (is_equation ? smaller(below, above) : below) < kKinkRows.pressed * a.high;
    return a.exists & (a.high < kInfinity) & (is_faint | is_pressed);
  }

  // The weight of an equation grows with the square of its penalty, so that follows the forces
  // down.
  [[gnu::always_inline]] static void ease(const At& a, Lane held, LaneMask problems) {
    const Side& side = a.side;
    const Index k = a.pack;
    const Lane y = 0.5 * (side.above_low[k] - side.below_high[k]);
    const Lane wanted =
        larger(kKinkRows.eased * larger(held, magnitude(y)), kKinkRows.fastest_easing * a.high);
    const LaneMask eases = problems & (a.low < 0.0) & (wanted < a.high);
    side.high[k] = eases ? wanted : a.high, side.low[k] = eases ? -wanted : a.low;
    side.below_high[k] = eases ? wanted - y : side.below_high[k];
    side.above_low[k] = eases ? wanted + y : side.above_low[k];
  }

  [[gnu::always_inline]] void add_merit(const At& a, const Slacks& slacks, Merit& sum) const {
    const LaneMask is_hard = a.high == kInfinity;
    const Lane paid = (slacks.is_above ? a.high : a.low) * a.s;
    if (is_constraint_) sum.penalty += a.only(paid);
    const Lane penalty = paid + (is_hard ? Lane{} : (a.high - a.low) * slacks.small);
    const Lane product = a.exists ? (is_hard ? slacks.n : slacks.p * slacks.n) : lane_of(1);
    const Lane barrier =
        a.mu() * (logarithm(clamp(product, 1e-300, 1e300)) + a.side.lean[a.pack] * a.s);
    sum.value += a.only(penalty - barrier);
    sum.size += a.only(penalty + magnitude(barrier));
  }

  const bool may_hold_;
  bool is_constraint_ = false, has_hard_ = false;
  Side sides_[2] = {{1}, {-1}};
  Field held_;
};

}  // namespace

std::unique_ptr<Rows> make_kinks(Group group, Index count, bool may_hold) {
  return std::make_unique<KinkRows>(group, count, may_hold);
}

}  // namespace rprox
