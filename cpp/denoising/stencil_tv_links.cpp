#include "denoising/stencil_tv.hpp"

namespace rprox {
namespace {

constexpr double kLooseShare = 1e-3;  // of the mean weight
constexpr int kPowerIterations = 3;
constexpr double kPowerMargin = 1.25;

}  // namespace

StencilProblem::StencilProblem(const Denoising& given, const TvModel& model)
    : samples(given),
      base(given.base),
      n(given.dimension),
      curvature(std::max(-base.least_curvature, base.greatest_curvature)),
      needs_jacobi_fields(model.beta > 0 && curvature > 0),
      stencil(model, given.graph, given.data, 1 / given.cost_unit,
              double(curvature > 0 ? n * n : n)),
      angles(base.angles()),
      coefficient_range(
          Denoising::range_of(stencil.difference_rows * Stencil::kBlock, stencil.coefficients)),
      is_loose(stencil.blocks, model.distance_fidelity) {
  if (model.distance_fidelity || !given.data.weights) return;
  double light = 0;
  for (Index site = 0; site < stencil.sites; ++site)
    light += kLooseShare * given.weight(site) / double(stencil.sites);
  for (Index b = 0; b < stencil.blocks; ++b) {
    const Stencil::Block block = stencil.block(b);
    const Site* heads = stencil.heads + block.first_link * Stencil::kBlock;
    for (Index k = 0; k < block.sites; ++k)
      is_loose[b] |= given.weight(block.first_site + k) < light;
    for (Index k = 0; k < block.links * Stencil::kBlock; ++k)
      is_loose[b] |= heads[k] >= 0 && given.weight(heads[k]) < light;
  }
}

double StencilProblem::typical_stiffness() const {
  return samples.weights.least / samples.cost_unit /
         (stencil.sample_links ? samples.lengths.spread : 1);
}

DoubleRow StencilProblem::fidelity_weights(const Stencil::Block& block) const {
  if (stencil.sample_links) return 0.0;
  return DoubleRow::of_entries(
      [&](int k) { return k < block.sites ? samples.weight(block.first_site + k) : 0.0; });
}

// An absent link leads back to its site.
LinkRow::LinkRow(const StencilProblem& problem, const double* x, const Stencil::Block& block,
                 Index link)
    : base_(problem.base),
      count_(block.sites),
      size(base_.size),
      n(problem.n),
      tails_(x + block.first_site * size, size),
      heads_(count_ * size),
      logs_(count_ * n) {
  const Samples& data = problem.samples.data;
  const bool to_samples = problem.stencil.leads_to_sample(link);
  for (Index k = 0, site = block.first_site; k < count_; ++k, ++site) {
    const double* head = tails_[k];
    if (to_samples) {
      if (data.weight(site) > 0) head = data.values + site * size;
    } else if (const Site other =
                   problem.stencil.heads[(block.first_link + link) * Stencil::kBlock + k];
               other >= 0) {
      head = x + other * size;
    }
    size == 1 ? void(heads_[k] = *head) : copy<double>(size, head, heads_ + k * size);
  }
  const Vector frames(count_ * size);
  if (to_samples || problem.curvature == 0) {
    base_.log(count_, tails_, {heads_, size}, frames);
  } else {
    outward_ = base_.log_with_transport(count_, tails_, {heads_, size}, frames);
  }
  // The log between equal points is exactly zero, whatever a formula makes of it.
  for (Index k = 0; k < count_ && size > 1 && !base_.offers.linear; ++k) {
    if (std::equal(tails_[k], tails_[k] + size, heads_ + k * size)) zero(size, frames + k * size);
  }
  base_.compress(count_, frames, logs_);
  if (outward_ && problem.needs_jacobi_fields)
    fields_ = base_.jacobi_fields(count_, {frames, size});
}

Vector LinkRow::to_frames(const DoubleRow* rows, bool make_tangent) const {
  const Vector vectors(count_ * n);
  Vector frames(count_ * size);
  from_rows(count_, n, rows, vectors);
  if (make_tangent) base_.drop_normal_parts(count_, tails_, vectors);
  base_.expand(count_, vectors, frames);
  return frames;
}

void LinkRow::from_frames(const double* frames, DoubleRow* rows, bool make_tangent) const {
  const Vector vectors(count_ * n);
  base_.compress(count_, frames, vectors);
  if (make_tangent) base_.drop_normal_parts(count_, tails_, vectors);
  to_rows(count_, n, vectors, rows);
}

Vector LinkRow::stretched(Derivative derivative, const double* frames) const {
  Vector out(count_ * size);
  fields_ ? fields_->apply(derivative, {frames, size}, out)
          : copy(count_ * size, frames, out.data());
  return out;
}

void LinkRow::pull_back(const DoubleRow* flux, DoubleRow* b_flux,
                        DoubleRow* a_transposed_flux) const {
  const Vector frames = to_frames(flux, true);
  from_frames(stretched(Derivative::log_in_base, frames), b_flux, false);
  outward_->apply({stretched(Derivative::log_in_end, frames), size}, 1, frames);
  from_frames(frames, a_transposed_flux, false);
}

void LinkRow::push_forward(const DoubleRow* at_tails, const DoubleRow* at_heads, DoubleRow* out) {
  const Vector arrived(count_ * size);
  if (!inward_) inward_ = base_.log_with_transport(count_, {heads_, size}, tails_, arrived);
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

StencilState::StencilState(const StencilProblem& problem)
    : x(problem.stencil.sites * problem.base.size),
      fluxes(problem.stencil.difference_rows * problem.n, 0.0),
      differences(problem.stencil.difference_rows * problem.n),
      forces(problem.stencil, problem.n),
      stiffness(problem.stencil, 1),
      moves(problem.stencil, problem.n) {}

}  // namespace rprox
