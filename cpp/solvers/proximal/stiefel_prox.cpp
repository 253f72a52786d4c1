#include "solvers/proximal/stiefel_prox.hpp"

#include "linalg/conjugate_gradients.hpp"
#include "linalg/polar.hpp"

namespace rprox {

constexpr struct {
  // The defect must be small beside the step. The penalty feels a defect in proportion, while the
  // step gains only its square.
  double defect_share = 0.01, gain_share = 0.05;
  double last_share = 0.1;  // still good enough, where the Newton method gets no further
  // Levenberg's damping, relative to the defect.
  double first_damping = 1e-3, damping_fall = 0.1, damping_rise = 30, most_damping = 1e18;
  double least_gain = 0.1;   // of what the linear model promises
  double stale_fall = 0.05;  // if the defect falls less, the support has changed
  int most_rounds = 100;
} kTangentProx;

StiefelProx::StiefelProx(Index rows, Index columns, bool by_rows)
    : n(rows),
      p(columns),
      by_rows_(by_rows),
      x_(n * p),
      z_(n * p),
      y_(n * p),
      work_(n * p),
      kept_(n),
      blocks_((by_rows ? 1 : p) * p * p),
      defect_(p * p),
      multiplier_(p * p, 0.0) {}

// Sets Y for a multiplier, and returns the function that the multiplier minimises.
double StiefelProx::shrink(const double* multiplier, double tau) {
  multiply_rectangular(p, n, p, plain(multiplier, p), plain<double>(x_, n), y_);
  add_scaled<double>(n * p, 1, z_, y_);
  if (by_rows_) {
    for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
      Lane squares{};
      for (Index j = 0; j < p; ++j) squares += read(y_ + j * n) * read(y_ + j * n);
      const Lane kept = squares > tau * tau ? 1.0 - tau / root(squares) : Lane{};
      store_first(kept_ + at, kept, slots);
      for (Index j = 0; j < p; ++j)
        store_first(y_ + j * n + at, kept * read(y_ + j * n) + 0.0, slots);
    });
  } else {
    const Lane bound = splat<Lane>(tau);
    for_lanes(n * p, [&](auto read, Index at, Index slots) RPROX_INLINE {
      store_first(y_ + at, read(y_) - smaller(larger(read(y_), -bound), bound), slots);
    });
  }
  double value = 0.5 * dot(n * p, y_, y_);
  for (Index j = 0; j < p; ++j) value -= multiplier[j * (p + 1)];
  return value;
}

// Sets the defect to I less the symmetric part of X^T Y, and returns its norm.
double StiefelProx::find_defect() {
  multiply_rectangular(p, p, n, plain<double>(x_, n), adjoint<double>(y_, n), defect_);
  for (Index i = 0; i < p; ++i) {
    for (Index j = 0; j < p; ++j) defect_[i * p + j] = (i == j) - defect_[i * p + j];
  }
  symmetrise<double>(p, defect_);
  return length(p * p, defect_);
}

// For each column of Y, the Gram matrix of X over that column's support.
void StiefelProx::prepare_jacobian() {
  for (Index j = 0; j < (by_rows_ ? 1 : p); ++j) {
    double* block = blocks_ + j * p * p;
    for (Index a = 0; a < p; ++a) {
      for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
        const Lane x = read(x_ + a * n);
        store_first(work_ + a * n + at,
                    by_rows_ ? read(kept_) * x : (read(y_ + j * n) != 0.0 ? x : Lane{}), slots);
      });
    }
    multiply_rectangular(p, p, n, plain<double>(work_, n), adjoint<double>(x_, n), block,
                         kLowerHalfOnly);
    mirror_lower(p, block);
  }
  jacobian_is_stale_ = false;
}

// The change of the symmetric part of X^T Y for a change s of the multiplier.
void StiefelProx::apply_jacobian(const double* s, double* out) const {
  for (Index j = 0; j < p; ++j) {
    const double* block = blocks_ + (by_rows_ ? 0 : j * p * p);
    for (Index a = 0; a < p; ++a) out[j * p + a] = dot(p, block + a * p, s + j * p);
  }
  if (by_rows_) {
    // Along a row that is kept, shrinking has the slope 1.
    multiply_rectangular(p, n, p, plain(s, p), plain<double>(x_, n), work_);
    for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
      Lane along{}, squares{};
      for (Index j = 0; j < p; ++j) {
        along += read(y_ + j * n) * read(work_ + j * n);
        squares += read(y_ + j * n) * read(y_ + j * n);
      }
      const Lane factor = (1.0 - read(kept_)) * along / (squares + 1e-300);
      for (Index j = 0; j < p; ++j)
        store_first(work_ + j * n + at, factor * read(y_ + j * n), slots);
    });
    for (Index k = 0; k < p * p; ++k) out[k] += dot(n, work_ + k / p * n, x_ + k % p * n);
  }
  symmetrise<double>(p, out);
}

// (Jacobian + damping) out = defect, by conjugate gradients with the diagonal as preconditioner.
// Columns whose supports are disjoint make it singular.
void StiefelProx::solve_jacobian(double damping, double tolerance, double* out) const {
  const Index area = p * p, stride = by_rows_ ? 0 : area;
  const Vector scales(area), rest(area);
  for (Index i = 0; i < p; ++i) {
    for (Index j = 0; j < p; ++j) {
      scales[i * p + j] =
          1 /
          (0.5 * (blocks_[i * stride + j * (p + 1)] + blocks_[j * stride + i * (p + 1)]) + damping);
    }
  }
  copy<double>(area, defect_, rest);
  const auto apply = [&](const double* s, double* product) {
    apply_jacobian(s, product);
    add_scaled(area, damping, s, product);
  };
  const auto precondition = [&](double* s) {
    for (Index k = 0; k < area; ++k) s[k] *= scales[k];
  };
  const auto done = [&] { return length(area, rest) <= tolerance; };
  conjugate_gradients(area, apply, precondition, done, 20 + std::min<Index>(area, 200), rest, out);
}

bool StiefelProx::find_multiplier(double tau) {
  const Index area = p * p;
  const Vector change(area), trial(area);
  const double floor = 2 * kEpsilon * double(p) * (1 + tau * std::sqrt(double(n)));
  double value = shrink(multiplier_, tau), defect = find_defect(),
         damping = kTangentProx.first_damping;
  for (int round = 0; round < kTangentProx.most_rounds; ++round) {
    combine(n * p, 1, y_, -1, x_, work_);
    const double moved = length(n * p, work_);
    const double goal =
        std::max(floor, moved * std::min(kTangentProx.defect_share,
                                         kTangentProx.gain_share * moved / (tau + 1e-300)));
    if (defect <= goal) return true;
    checkpoint();
    if (jacobian_is_stale_ || by_rows_) prepare_jacobian();
    for (bool accepted = false; !accepted;) {
      if (!(damping < kTangentProx.most_damping))
        return defect <= kTangentProx.last_share * moved + 100 * floor;
      solve_jacobian(damping * defect + 1e-14, std::max(0.3 * goal, 1e-3 * defect), change);
      combine(area, 1, multiplier_, 1, change, trial);
      const double promised = dot(area, change, defect_), next = shrink(trial, tau);
      copy<double>(area, defect_, change);
      const double next_defect = find_defect(),
                   noise = 16 * kEpsilon * (double(p) + std::abs(value));
      // Near the solution, the values differ only by rounding.
      accepted = promised > noise ? next <= value - kTangentProx.least_gain * promised
                                  : next_defect <= 1.001 * defect;
      jacobian_is_stale_ = next_defect > kTangentProx.stale_fall * defect;
      if (accepted) {
        copy<double>(area, trial, multiplier_);
        value = next, defect = next_defect;
      } else {
        copy<double>(area, change, defect_);
      }
      if (!accepted &&
          (by_rows_ || damping * kTangentProx.damping_rise >= kTangentProx.most_damping))
        shrink(multiplier_, tau);
      damping *= accepted ? kTangentProx.damping_fall : kTangentProx.damping_rise;
    }
  }
  combine(n * p, 1, y_, -1, x_, work_);
  return defect <= kTangentProx.last_share * length(n * p, work_) + 100 * floor;
}

void StiefelProx::add_curvature(double weight, const double* s, double* y) const {
  if (last_tau_ == 0) return;
  const Vector result(n * p);
  multiply_rectangular(n, p, p, plain(s, p), plain<double>(multiplier_, p), work_);
  transpose(p, n, y_, result);
  const double factor = weight / last_tau_;
  for_lanes(n * p, [&](auto read, Index at, Index slots) RPROX_INLINE {
    store_first(y + at, read(result) != 0.0 ? read(y) - factor * read(work_) : Lane{}, slots);
  });
}

bool StiefelProx::step(const double* x, const double* v, double tau, double* out) {
  transpose(n, p, x, x_);
  transpose(n, p, v, z_);
  add_scaled<double>(n * p, 1, x_, z_);
  // The multiplier grows in proportion to the step.
  scale<double>(p * p, last_tau_ > 0 ? tau / last_tau_ : 0, multiplier_, multiplier_);
  const bool found = find_multiplier(tau);
  last_tau_ = found ? tau : 0;
  if (!found) return false;
  // The polar factor keeps rows that are zero, and fills in other zeros by the square of the step.
  copy<double>(n * p, y_, work_);
  if (!orthonormalize_rows<double>(p, n, work_)) return false;
  combine(n * p, 1, work_, -1, y_, z_);
  const bool is_orthonormal = length(n * p, z_) <= 1e-14 * double(p);
  kept_zeros = is_orthonormal || by_rows_;
  transpose(p, n, is_orthonormal ? y_ : work_, out);
  return true;
}

}  // namespace rprox
