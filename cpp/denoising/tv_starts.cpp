#include "denoising/tv_starts.hpp"

namespace rprox {
namespace {

constexpr double kWindingShare = 0.25;  // of the injectivity radius
constexpr double kKept = 2, kSweepsPerVariance = 4;
constexpr Index kSlopeSweeps = 8;

// Each sweep takes every site to the average of itself, which counts kKept times, and its
// neighbours.
void diffuse(const Graph& graph, Index width, Index sweeps, Vector& values) {
  if (sweeps <= 0) return;
  const Adjacency adjacency(graph);
  Vector next(graph.sites * width);
  for (; sweeps > 0; --sweeps, std::swap(values, next)) {
    checkpoint();
    Chunks(graph.sites, 4 * double(width)).run([&](Index, Index first, Index count) {
      for (Index site = first; site < first + count; ++site) {
        const Index begin = adjacency.starts[site], end = adjacency.starts[site + 1];
        const double share = 1 / (kKept + double(end - begin));
        double* sum = next + site * width;
        for (Index i = 0; i < width; ++i) sum[i] = kKept * share * values[site * width + i];
        for (Index k = begin; k < end; ++k) {
          const double* other = values + graph.other_end(adjacency.edges[k], Site(site)) * width;
          for (Index i = 0; i < width; ++i) sum[i] += share * other[i];
        }
      }
    });
  }
}

}  // namespace

bool StartSmoother::may_help(const Denoising& problem, const double* x) {
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  if (base.is_hadamard() || problem.model.alpha + problem.model.beta == 0) return false;
  if (!base.offers.coordinate_mean && base.angles().empty()) return false;
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head, rank] = graph.ends[e];
    const double distance = base.distance(x + tail * base.size, x + head * base.size);
    if (distance > kWindingShare * base.injectivity_radius) return true;
    if (e % 1024 == 0) checkpoint();
  }
  return false;
}

StartSmoother::StartSmoother(const Denoising& problem)
    : problem_(problem),
      angles_(problem.base.angles()),
      channels_(problem.base.size + Index(angles_.size()) + 1),
      sums_(problem.graph.sites * channels_, 0.0) {
  const Index size = problem.base.size;
  Chunks(problem.graph.sites, 20).run([&](Index, Index first, Index count) {
    for (Index site = first; site < first + count; ++site) {
      const double weight = problem.data.weight(site) / problem.weights.greatest;
      if (!(weight > 0)) continue;
      double *sum = sums_ + site * channels_, *sine = sum + size;
      copy(size, problem.data.values + site * size, sum);
      for (const Angle& angle : angles_) {
        const double radians = sum[angle.entry] * (2 * kPi / angle.period);
        sum[angle.entry] = std::cos(radians);
        *sine++ = std::sin(radians);
      }
      *sine = 1;
      for (Index i = 0; i < channels_; ++i) sum[i] *= weight;
    }
  });
}

void StartSmoother::smooth(double width, double* x) {
  const Manifold& base = problem_.base;
  const Index size = base.size, sweeps = Index(kSweepsPerVariance * width * width);
  diffuse(problem_.graph, channels_, sweeps - std::exchange(sweeps_, sweeps), sums_);
  Chunks(problem_.graph.sites, base.cost, base.group).run([&](Index, Index first, Index count) {
    const Vector averages(count * size), points(count * size);
    for (Index k = 0; k < count; ++k) {
      const double *sum = sums_ + (first + k) * channels_, *sine = sum + size;
      double* average = averages + k * size;
      if (!(sum[channels_ - 1] > 1e-300)) {
        copy(size, x + (first + k) * size, average);
        continue;
      }
      for (Index i = 0; i < size; ++i) average[i] = sum[i] / sum[channels_ - 1];
      for (const Angle& angle : angles_)
        average[angle.entry] = std::atan2(*sine++, sum[angle.entry]) * (angle.period / (2 * kPi));
    }
    const Buffer<Defect> defects(count);
    base.project(count, {averages, size}, points);
    base.check(count, {points, size}, kEpsilon, defects);
    for (Index k = 0; k < count; ++k) {
      if (defects[k] == Defect::none) copy<double>(size, points + k * size, x + (first + k) * size);
    }
  });
}

// A site takes the average of the slopes of its neighbours that are filled, and of the points to
// which those slopes lead from them. Frames are continuous, so slopes are not transported.
void extend_into_holes(const Denoising& problem, double* x) {
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  const Index size = base.size, sites = graph.sites, stride = size + 1, width = graph.axes * stride;
  const auto is_sample = [&](Index site) { return problem.weight(site) > 0; };
  Vector slopes(sites * width, 0.0);  // along each axis, times the weight that follows each
  for (Index k = 0; k < graph.edges; ++k) {
    const auto [site, next, axis] = graph.ends[k];
    if (!is_sample(site) || !is_sample(next)) continue;
    double* slope = slopes + site * width + axis * stride;
    base.log(1, x + site * size, x + next * size, slope);
    scale(size, graph.weight(k), slope, slope);
    slope[size] = 1;
    if (k % 1024 == 0) checkpoint();
  }
  diffuse(graph, width, kSlopeSweeps, slopes);

  const Adjacency adjacency(graph);
  const Buffer<bool> is_filled(sites), is_queued(sites);
  std::vector<Site> queue;
  for (Site site = 0; site < sites; ++site) {
    if ((is_filled[site] = is_queued[site] = is_sample(site))) queue.push_back(site);
  }
  const Vector step(size), packed(size), guess(size), sum(size), first_guess(size);
  for (std::size_t visited = 0; visited < queue.size(); ++visited) {
    if (visited % 256 == 0) checkpoint();
    const Site site = queue[visited];
    double guesses = 0, *own = slopes + site * width;
    zero(size, sum.data());
    for (Index k = adjacency.starts[site]; k < adjacency.starts[site + 1]; ++k) {
      const Site other = graph.other_end(adjacency.edges[k], site);
      if (!std::exchange(is_queued[other], true)) queue.push_back(other);
      if (is_filled[site] || !is_filled[other]) continue;
      const Index edge = adjacency.edges[k], axis = graph.ends[edge].rank;
      const double *from = x + other * size, *slope = slopes + other * width + axis * stride;
      scale(size,
            slope[size] > 1e-300 ? (site > other ? 1 : -1) / (slope[size] * graph.weight(edge)) : 0,
            slope, step.data());
      base.compress(1, step, packed);
      base.drop_normal_parts(1, from, packed);
      base.expand(1, packed, step);
      base.exp(1, from, step.data(), guesses > 0 ? guess : first_guess);
      if (guesses++ > 0) {
        base.log(1, first_guess.data(), guess.data(), step);
        add_scaled<double>(size, 1, step, sum);
      }
      combine(width, 1 - 1 / guesses, own, 1 / guesses, slopes + other * width, own);
    }
    if (std::exchange(is_filled[site], true)) continue;
    scale<double>(size, 1 / guesses, sum, sum);
    base.exp(1, first_guess.data(), sum.data(), x + site * size);
  }
}

}  // namespace rprox
