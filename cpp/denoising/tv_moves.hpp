#pragma once

// The ways in which a run of total variation changes its point.

#include "denoising/tv_judge.hpp"

namespace rprox {

// By the state's moves, and returns their norm. If `carried` is not null, it is transported along
// with the fluxes.
double move_sites(const Denoising& problem, const TvState& state, const SiteField<double>* carried);

// Two points that two shortest geodesics join make a ridge, where a run may come to rest although
// every move lowers the cost. Steps off each, and returns whether there was one.
bool leave_ridges(const Denoising& problem, const TvState& state);

// Under a huge alpha or weight, a length that iterations leave costs more than all the rest. This
// makes those up to `short_length` exactly zero. `x` is a copy of the state's point.
void polish(const Denoising& problem, const TvJudge& judge, double short_length, const double* x,
            const TvState& state);

// For a large alpha, the answer of plain denoising on a component is its mean. Where fluxes along a
// spanning tree prove that, this sets them and the point.
void try_constant(const Denoising& problem, double accuracy, const TvState& state);
// Whether the mean of all samples, at every site, costs less than that.
bool constant_is_better(const Denoising& problem, double accuracy, double cost, double* x);

}  // namespace rprox
