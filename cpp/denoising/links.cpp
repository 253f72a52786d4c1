#include "denoising/links.hpp"

namespace rprox {
namespace {

constexpr int kPowerIterations = 3;
constexpr double kPowerMargin = 1.25;

}  // namespace

LinkRow::LinkRow(const Denoising& problem, const double* x, const Stencil::Block& block, Index link)
    : base_(problem.base),
      size(base_.size),
      n(problem.n),
      sites_(2 * Stencil::kBlock),
      tails_(x, size, sites_),
      heads_(x, size, sites_ + Stencil::kBlock),
      logs_(Stencil::kBlock * n) {
  const Stencil& stencil = problem.stencil;
  const bool to_samples = stencil.leads_to_sample(link);
  if (to_samples) heads_.data = problem.data.values;
  for (Index k = 0, site = block.first_site; k < block.sites; ++k, ++site) {
    const Index head = !to_samples ? stencil.heads[(block.first_link + link) * Stencil::kBlock + k]
                       : problem.data.weight(site) > 0 ? site
                                                       : -1;
    sites_[count_] = site, sites_[Stencil::kBlock + count_] = head;
    count_ += head >= 0;
  }
  if (count_ == 0) return;
  const Vector frames(count_ * size);
  if (to_samples || problem.is_flat) {
    base_.log(count_, tails_, heads_, frames);
  } else {
    outward_ = base_.log_with_transport(count_, tails_, heads_, frames);
  }
  // The log between equal points is exactly zero, whatever a formula makes of it.
  for (Index k = 0; k < count_ && size > 1 && !base_.offers.linear; ++k) {
    if (std::equal(tails_[k], tails_[k] + size, heads_[k])) zero(size, frames + k * size);
  }
  base_.compress(count_, frames, logs_);
  if (outward_ && problem.needs_jacobi_fields)
    fields_ = base_.jacobi_fields(count_, {frames, size});
}

void LinkRow::scatter(const double* vectors, DoubleRow* rows) const {
  if (count_ == Stencil::kBlock) return to_rows(Stencil::kBlock, n, vectors, rows);
  std::fill_n(rows, n, 0.0);
  for (Index k = 0; k < count_; ++k) {
    for (Index i = 0; i < n; ++i) rows[i].set(sites_[k] % Stencil::kBlock, vectors[k * n + i]);
  }
}

Vector LinkRow::to_frames(const DoubleRow* rows, bool make_tangent) const {
  const Vector vectors(count_ * n);
  Vector frames(count_ * size);
  for (Index k = 0; k < count_; ++k) {
    for (Index i = 0; i < n; ++i) vectors[k * n + i] = rows[i][sites_[k] & (Stencil::kBlock - 1)];
  }
  if (make_tangent) base_.drop_normal_parts(count_, tails_, vectors);
  base_.expand(count_, vectors, frames);
  return frames;
}

void LinkRow::from_frames(const double* frames, DoubleRow* rows, bool make_tangent) const {
  const Vector vectors(count_ * n);
  base_.compress(count_, frames, vectors);
  if (make_tangent) base_.drop_normal_parts(count_, tails_, vectors);
  scatter(vectors, rows);
}

Vector LinkRow::stretched(Derivative derivative, const double* frames) const {
  Vector out(count_ * size);
  fields_ ? fields_->apply(derivative, {frames, size}, out)
          : copy(count_ * size, frames, out.data());
  return out;
}

void LinkRow::pull_back(const DoubleRow* flux, DoubleRow* b_flux,
                        DoubleRow* a_transposed_flux) const {
  if (count_ == 0) return std::fill_n(b_flux, n, 0.0), void(std::fill_n(a_transposed_flux, n, 0.0));
  const Vector frames = to_frames(flux, true), arrived(count_ * size);
  if (fields_) {
    fields_->apply(Derivative::log_in_base, {frames, size}, arrived);
    from_frames(arrived, b_flux, false);
    outward_->apply({stretched(Derivative::log_in_end, frames), size}, 1, arrived);
  } else {
    if (b_flux != flux) copy(n, flux, b_flux);
    outward_->apply({frames, size}, 1, arrived);
  }
  from_frames(arrived, a_transposed_flux, false);
}

void LinkRow::push_forward(const DoubleRow* at_tails, const DoubleRow* at_heads, DoubleRow* out) {
  if (count_ == 0) return void(std::fill_n(out, n, 0.0));
  const Vector arrived(count_ * size);
  if (!inward_) inward_ = base_.log_with_transport(count_, heads_, tails_, arrived);
  inward_->apply({to_frames(at_heads, false), size}, 1, arrived);
  combine(count_ * size, 1, stretched(Derivative::log_in_end, arrived), -1,
          stretched(Derivative::log_in_base, to_frames(at_tails, false)), arrived);
  from_frames(arrived, out, true);
}

DoubleRow LinkRow::distortion() const {
  DoubleRow norm = 0.0;
  if (!fields_) return norm;
  const Buffer<DoubleRow> v(n), image(n);
  for (Index i = 0; i < n; ++i) v[i] = std::sin(double(i * i + 1)) / std::sqrt(double(n));
  for (int k = 0; k < kPowerIterations; ++k) {
    from_frames(stretched(Derivative::log_in_base, to_frames(v, false)), image, false);
    for (Index i = 0; i < n; ++i) v[i] = image[i] - v[i];
    norm = row_products<double>(n, v, v).roots();
    for (Index i = 0; i < n; ++i) v[i] = if_positive(v[i] / norm, norm);
  }
  return kPowerMargin * norm;
}

}  // namespace rprox
