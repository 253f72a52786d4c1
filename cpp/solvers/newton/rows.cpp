// Smooth losses, and the kinks that join several entries: norms and maxima.

#include "solvers/newton/rows.hpp"

#include "terms/losses.hpp"

namespace rprox {

Rows::Rows(Group problems, Index entries, Index width)
    : group(problems), count(entries), slope(group, count), multipliers(group, count) {
  const Index joined = width > 1 ? count : 0;
  weights = {Field(group, count), Field(group, joined), Field(group, joined), width};
}

void apply_weights(const Rows& rows, const Field& change, const Field& out) {
  const RowWeights& weights = rows.weights;
  for (Index k = 0; k < out.packs; ++k) out[k] = weights.diagonal[k] * change[k];
  if (weights.width == 1) return;
  rows.group.by_entries([&](auto entry) {
    using T = decltype(entry);
    for (Index at = 0, n = weights.width; at < rows.count; at += n) {
      const T *u = weights.u.data<T>() + at, *z = weights.z.data<T>() + at,
              *v = change.data<T>() + at;
      add_scaled<T>(n, -0.5 * dot(n, z, v), u, out.data<T>() + at);
      add_scaled<T>(n, -0.5 * dot(n, u, v), z, out.data<T>() + at);
    }
  });
}

namespace {

// Of a multiplier's distance to the unit sphere. On that sphere its row would lose all stiffness.
constexpr double kLeastKeptByNorms = 0.1;
constexpr double kLeastSecant = 1e-6;  // share of rho' / r that an exact weight keeps

// Rows of several entries, each with a weight. Loops take one row of all problems at a time.
class RunRows : public Rows {
 public:
  RunRows(Group problems, Index entries, Index width)
      : Rows(problems, entries, width), n(width), weight_(group, count / width) {}

  void load(Index lane, const RowForm& form, bool) override {
    for (Index row = 0; row < weight_.count; ++row) weight_.at(row, lane) = form.weight_of(row);
  }

 protected:
  // One row's part of the arrays and numbers.
  template <class T>
  struct Run {
    T* operator()(const Field& field) const { return field.data<T>() + row * n; }
    T& number(const Field& field) const { return field.data<T>()[row]; }
    T of(Lane value) const {
      if constexpr (kWidth<T> == 1)
        return value[0];
      else
        return value;
    }
    auto among(LaneMask problems) const { return of(problems ? lane_of(1) : Lane{}) > 0.0; }
    T least(const Field& field) const {
      T found = (*this)(field)[0];
      for (Index i = 1; i < n; ++i) found = smaller(found, (*this)(field)[i]);
      return found;
    }
    T most(const Field& field) const {
      T found = (*this)(field)[0];
      for (Index i = 1; i < n; ++i) found = larger(found, (*this)(field)[i]);
      return found;
    }
    T square(const Field& field) const { return dot(n, (*this)(field), (*this)(field)); }

    Index row, n;
    T weight;
  };

  template <class Body>
  void for_runs(const Body& body) const {
    group.by_entries([&](auto entry) {
      using T = decltype(entry);
      for (Index row = 0; row < weight_.count; ++row) body(Run<T>{row, n, weight_.data<T>()[row]});
    });
  }
  template <class Body>
  Lane sum_runs(const Body& body) const {
    Lane sum{};
    for_runs([&](const auto& run) {
      const auto own = body(run);
      sum += run.weight > 0.0 ? own : decltype(run.weight){};
    });
    return sum;
  }

  const Index n;
  Field weight_;
};

class SmoothRows final : public RunRows {
 public:
  SmoothRows(Group problems, Index entries, RowKind kind, Index width)
      : RunRows(problems, entries, width), kind_(kind) {}

  void load(Index lane, const RowForm& form, bool is_hard) override {
    RunRows::load(lane, form, is_hard);
    group.set(scale_, lane, form.scale);
  }

  Lane cost(const Field& r) const override { return merit(r).value; }

  Merit merit(const Field& r) const override {
    if (n > 1) {
      const Lane sum = sum_runs([&](const auto& run) {
        return run.weight * loss_value(kind_, run.square(r), run.of(scale_));
      });
      return {sum, sum};
    }
    Merit sum;
    for (Index k = 0; k < r.packs; ++k) {
      const Lane own =
          weight_[k] * (kind_ == RowKind::total ? r[k] : loss_value(kind_, r[k] * r[k], scale_));
      sum += {own, magnitude(own)};
    }
    return {group.sum(sum.value), group.sum(sum.size)};
  }

  Merit linearise(const Field& r, Lane exactness) override {
    const Lane trust = smaller(exactness, lane_of(1 - kLeastSecant));
    for (Index k = 0; n == 1 && k < r.packs; ++k) {
      const LossSlopes loss(kind_, r[k] * r[k], scale_);
      slope[k] = kind_ == RowKind::total ? weight_[k] : weight_[k] * loss.secant * r[k];
      weights.diagonal[k] = weight_[k] * (loss.secant + trust * (loss.curvature - loss.secant));
    }
    if (n > 1) {
      for_runs([&](const auto& run) {
        const auto square = run.square(r);
        const LossSlopes loss(kind_, square, run.of(scale_));
        const auto radial = run.of(trust) * (loss.secant - loss.curvature) / (square + 1e-300);
        scale(n, run.weight * loss.secant, run(r), run(slope));
        std::fill_n(run(weights.diagonal), n, run.weight * loss.secant);
        copy(n, run(r), run(weights.u));
        scale(n, run.weight * radial, run(r), run(weights.z));
      });
    }
    multipliers.take(slope);
    return merit(r);
  }

 private:
  const RowKind kind_;
  Lane scale_ = lane_of(1);
};

// What norms and maxima share: a barrier weight for each row, and multipliers that are a unit
// `dual_` times the row's weight.
class KinkedRuns : public RunRows {
 public:
  KinkedRuns(Group problems, Index entries, Index width)
      : RunRows(problems, entries, width), mu_(group, weight_.count), dual_(group, count) {
    barriers = lane_of(double(weight_.count));
  }

  // Until the first step, the multipliers tell the size of the forces.
  void load(Index lane, const RowForm& form, bool is_hard) override {
    RunRows::load(lane, form, is_hard);
    for (Index i = 0; i < count; ++i) {
      multipliers.at(i, lane) = form.weight_of(i / n) / std::sqrt(double(n));
    }
  }

  // `mu_` is the barrier weight over that of the row, and so a length.
  Lane tighten(Lane mu, const RowScales& scales, Lane goal, LaneMask problems) override {
    return sum_runs([&](const auto& run) {
      const auto least = larger(
          run.of(goal) * larger(run.least(scales.units), run.least(scales.sizes)) / double(n),
          kEpsilon * run.most(scales.sizes));
      const auto wanted = larger(smaller(least, run.number(mu_)), length_of(run, mu));
      run.number(mu_) = run.among(problems) ? wanted : run.number(mu_);
      return run.weight * run.number(mu_);
    });
  }

 protected:
  template <class T>
  static T length_of(const Run<T>& run, Lane mu) {
    return run.of(mu) / (run.weight > 0.0 ? run.weight : splat<T>(1.0));
  }
  // The multipliers after a full Newton step.
  Field stepped(const Field& change) const {
    Field found(group, count);
    apply_weights(*this, change, found);
    for (Index k = 0; k < found.packs; ++k) found[k] += slope[k];
    return found;
  }

  Field mu_, dual_;
};

// A norm is smoothed to sqrt(|r|^2 + mu^2), with the primal-dual steps of Chan, Golub and Mulet.
class NormRows final : public KinkedRuns {
 public:
  using KinkedRuns::KinkedRuns;

  Lane cost(const Field& r) const override {
    return sum_runs([&](const auto& run) { return run.weight * root(run.square(r)); });
  }
  Merit merit(const Field& r) const override {
    const Lane sum = sum_runs([&](const auto& run) { return run.weight * smoothed(run, r); });
    return {sum, sum};
  }

  Merit linearise(const Field& r, Lane) override {
    for_runs([&](const auto& run) {
      const auto inverse = 1.0 / smoothed(run, r), weight = run.weight * inverse;
      scale(n, weight, run(r), run(slope));
      scale(n, run.weight, run(dual_), run(multipliers));
      std::fill_n(run(weights.diagonal), n, weight);
      scale(n, inverse, run(r), run(weights.u));
      scale(n, weight, run(dual_), run(weights.z));
    });
    return merit(r);
  }

  Lane begin(const Field& r, const RowScales&, Lane, Lane) override { return cost(r); }

  Lane slope_gain(const Field& r, const Field& change, Lane t) const override {
    return sum_runs([&](const auto& run) {
      const auto along = dot(n, run(r), run(change)), square = run.square(change), own = run.of(t);
      const auto here = smoothed(run, r), mu = run.number(mu_);
      const auto there = root(larger(here * here + own * (2.0 * along + own * square), mu * mu));
      return run.weight * ((along + own * square) / there - along / here);
    });
  }

  void restart(const Field& r, Lane mu, LaneMask problems) override {
    for_runs([&](const auto& run) {
      run.number(mu_) = run.among(problems) ? length_of(run, mu) : run.number(mu_);
      const auto inverse = 1.0 / smoothed(run, r);
      for (Index i = 0; i < n; ++i)
        run(dual_)[i] = run.among(problems) ? inverse * run(r)[i] : run(dual_)[i];
    });
  }

  void aim_at_kinks(const Field& r) override {
    for_runs([&](const auto& run) {
      const auto share = run.number(mu_) / smoothed(run, r);
      add_scaled(n, share * share, run(multipliers), run(slope));
    });
  }

  void advance(const Field& change, Lane kept, LaneMask problems) override {
    const Field next = stepped(change);
    const Lane share = larger(kept, lane_of(kLeastKeptByNorms));
    for_runs([&](const auto& run) {
      const auto longest = 1.0 - run.of(share) * (1.0 - root(run.square(dual_)));
      const auto inverse = 1.0 / (larger(root(run.square(next)) / longest, run.weight) + 1e-300);
      for (Index i = 0; i < n; ++i)
        run(dual_)[i] = run.among(problems) ? inverse * run(next)[i] : run(dual_)[i];
    });
  }

  void settle(const Field& r, const Field& change, const RowScales& scales,
              const Field& subgradients, const Field& gaps, const Field& kinks) const override {
    const Field next = stepped(change);
    for_runs([&](const auto& run) {
      using T = std::decay_t<decltype(run.weight)>;
      const T norm = root(run.square(r)), outward = run.weight / (norm + 1e-300);
      const T inward = run.weight / (larger(root(run.square(next)), run.weight) + 1e-300);
      T error{};
      for (Index i = 0; i < n; ++i)
        error += magnitude(outward * run(r)[i] - run(next)[i]) * run(scales.reach)[i];
      const auto is_off = error * run.most(scales.units) < norm;
      for (Index i = 0; i < n; ++i) {
        run(subgradients)[i] = is_off ? outward * run(r)[i] : inward * run(next)[i];
        run(gaps)[i] = is_off ? T{} : magnitude(run(r)[i]);
        run(kinks)[i] = is_off ? splat<T>(kNaN) : T{};
      }
    });
  }

 private:
  template <class T>
  T smoothed(const Run<T>& run, const Field& r) const {
    return root(run.square(r) + run.number(mu_) * run.number(mu_) + 1e-300);
  }
};

// A maximum is the least level above all entries. With a barrier, that level solves
// sum mu / (level - r_i) = 1, and its Newton step is eliminated from the system.
class MaximumRows final : public KinkedRuns {
 public:
  using KinkedRuns::KinkedRuns;

  Lane cost(const Field& r) const override {
    return sum_runs([&](const auto& run) { return run.weight * run.most(r); });
  }
  Merit merit(const Field& r) const override {
    Lane size{};
    const Lane sum = sum_runs([&](const auto& run) {
      const auto top = run.most(r), lift = lift_of(run, r, top), mu = run.number(mu_);
      auto value = top + lift;
      for (Index i = 0; i < n; ++i) value -= mu * logarithm((top - run(r)[i] + lift) / mu);
      size += run.weight * (magnitude(top) + magnitude(value - top));
      return run.weight * value;
    });
    return {sum, size};
  }

  Merit linearise(const Field& r, Lane) override {
    for_runs([&](const auto& run) {
      const auto top = run.most(r), lift = lift_of(run, r, top);
      auto sum = 0.0 * top + 1e-300;
      for (Index i = 0; i < n; ++i) {
        const auto inverse = 1.0 / (top - run(r)[i] + lift);
        run(slope)[i] = run.weight * run.number(mu_) * inverse;
        run(multipliers)[i] = run.weight * run(dual_)[i];
        sum += run(weights.u)[i] = run(weights.diagonal)[i] = run(multipliers)[i] * inverse;
      }
      scale(n, 1.0 / sum, run(weights.u), run(weights.z));
    });
    return merit(r);
  }

  Lane begin(const Field& r, const RowScales&, Lane, Lane) override {
    return sum_runs(
        [&](const auto& run) { return run.weight * (run.most(r) - run.least(r)) / double(n); });
  }

  void restart(const Field& r, Lane mu, LaneMask problems) override {
    for_runs([&](const auto& run) {
      const auto own = run.number(mu_) = run.among(problems) ? length_of(run, mu) : run.number(mu_);
      const auto top = run.most(r), lift = lift_of(run, r, top);
      for (Index i = 0; i < n; ++i)
        run(dual_)[i] = run.among(problems) ? own / (top - run(r)[i] + lift) : run(dual_)[i];
    });
  }

  void aim_at_kinks(const Field&) override {
    for_runs([&](const auto& run) { scale(n, run.weight, run(weights.z), run(slope)); });
  }

  void advance(const Field& change, Lane kept, LaneMask problems) override {
    const Field next = stepped(change);
    for_runs([&](const auto& run) {
      auto sum = 0.0 * run.weight;
      for (Index i = 0; i < n; ++i)
        sum += run(next)[i] = larger(run(next)[i], run.of(kept) * run(multipliers)[i] + 1e-300);
      for (Index i = 0; i < n; ++i)
        run(dual_)[i] = run.among(problems) ? run(next)[i] / sum : run(dual_)[i];
    });
  }

  void settle(const Field& r, const Field& change, const RowScales& scales,
              const Field& subgradients, const Field& gaps, const Field& kinks) const override {
    const Field next = stepped(change);
    for_runs([&](const auto& run) {
      using T = std::decay_t<decltype(run.weight)>;
      const T top = run.most(r);
      T sum{};
      for (Index i = 0; i < n; ++i) {
        const T y = larger(run(next)[i], splat<T>(1e-300)), gap = top - run(r)[i];
        const auto is_off = y * run(scales.reach)[i] * run(scales.units)[i] < gap;
        sum += run(subgradients)[i] = is_off ? T{} : y;
        run(gaps)[i] = is_off ? T{} : gap;
        run(kinks)[i] = splat<T>(kNaN);
      }
      for (Index i = 0; i < n; ++i) run(subgradients)[i] = run(subgradients)[i] / sum * run.weight;
    });
  }

 private:
  // The level less the largest entry. Newton's method on the reciprocal of the sum rises to it.
  template <class T>
  T lift_of(const Run<T>& run, const Field& r, T top) const {
    const T mu = run.number(mu_);
    T lift = mu;
    for (int round = 0; round < 50; ++round) {
      T sum{}, slope_sum{};
      for (Index i = 0; i < n; ++i) {
        const T share = mu / (top - run(r)[i] + lift);
        sum += share, slope_sum += share * share;
      }
      const auto is_short = sum > 1 + 4 * kEpsilon * std::sqrt(double(n));
      if (!any(is_short)) break;
      lift += is_short ? mu * sum * (sum - 1.0) / slope_sum : T{};
    }
    return lift;
  }
};

}  // namespace

std::unique_ptr<Rows> make_smooth_rows(Group group, Index count, RowKind kind, Index width) {
  return std::make_unique<SmoothRows>(group, count, kind, width);
}
std::unique_ptr<Rows> make_norm_rows(Group group, Index count, Index width) {
  return std::make_unique<NormRows>(group, count, width);
}
std::unique_ptr<Rows> make_maximum_rows(Group group, Index count, Index width) {
  return std::make_unique<MaximumRows>(group, count, width);
}

}  // namespace rprox
