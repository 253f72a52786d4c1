#pragma once

// What the solvers for total variation share: their start, and what they propose to the judge.

#include "denoising/stencil.hpp"
#include "denoising/tv_judge.hpp"
#include "solvers/ridges.hpp"

namespace rprox {

class TvRun {
 public:
  // The fluxes end with one more that stays zero. They start as zero, unless they are those of an
  // earlier run.
  TvRun(const Denoising& given, Monitor& supervisor, Vector& kept_fluxes);

  // One pass, unless the run is about to rest on a ridge: then it moves on, and makes another.
  TvReport examine(TvObserver& observer);
  // As Monitor::done. Proposes a polished copy of the point where that is better.
  bool done(const TvReport& report, Step step);

  const Denoising& problem;
  Monitor& monitor;
  Vector x, &fluxes, forces;

 private:
  bool leave_ridges(const Violations& found);
  bool wants_polish(const TvReport& report) const;
  void polish(double* point, double* moved_fluxes) const;

  TvJudge judge_;
  double cost_on_last_ridge_ = kInfinity;
  Index next_polish_ = 0, polishes_ = 0;
};

// Reports to the monitor, and ends a run that has converged to a cost too large to represent.
bool denoising_done(Monitor& monitor, Judge& judge, const Report& report, Step step = {});

// For a large alpha, the answer on a component is its mean. Where fluxes along a spanning tree
// prove that, this sets them and x.
void try_constant(const Denoising& problem, double accuracy, double* x, double* fluxes);
// Whether the mean of all samples, at every site, costs less than that.
bool constant_is_better(const Denoising& problem, double accuracy, double cost, double* x);

// Those that return false have not ended the run.
void primal_dual_tv(const Denoising& problem, Monitor& monitor);
void stencil_tv(const Denoising& samples, const TvModel& model, Monitor& monitor);
bool linearized_tv(const Denoising& problem, Monitor& monitor, Vector& fluxes);
bool exact_line_tv(const SampleSettings& settings, Samples data, double alpha, Monitor& monitor);
bool exact_chain_tv(const Denoising& problem, Monitor& monitor);

}  // namespace rprox
