#pragma once

// The operations of vectors.hpp as calls, for code that is compiled once for all instruction sets.

#include <algorithm>
#include <cmath>
#include <utility>

#include "runtime/buffer.hpp"

namespace rprox {

namespace level1 {

double dot(Index n, const double* a, const double* b);
double length(Index n, const double* x);
double add_scaled_then_dot(Index n, double a, const double* x, double* y, const double* z);
bool all_finite(Index n, const double* x);
void combine(Index n, double a, const double* x, double b, const double* y, double* out);
template <class T>
void scale(Index n, T a, const T* x, T* out);
template <class T>
void add_scaled(Index n, T a, const T* x, T* y);

}  // namespace level1

#ifdef RPROX_COMPILED_ONCE
using namespace level1;
#endif

}  // namespace rprox

#ifndef RPROX_COMPILED_ONCE
#include "linalg/vectors.hpp"
#endif
