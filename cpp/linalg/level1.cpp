#include "linalg/level1.hpp"

namespace rprox::level1 {

double dot(Index n, const double* a, const double* b) { return rprox::dot(n, a, b); }
double length(Index n, const double* x) { return rprox::length(n, x); }
double add_scaled_then_dot(Index n, double a, const double* x, double* y, const double* z) {
  return rprox::add_scaled_then_dot(n, a, x, y, z);
}
bool all_finite(Index n, const double* x) { return rprox::all_finite(n, x); }
void combine(Index n, double a, const double* x, double b, const double* y, double* out) {
  rprox::combine(n, a, x, b, y, out);
}

template <class T>
void scale(Index n, T a, const T* x, T* out) {
  rprox::scale(n, a, x, out);
}
template void scale(Index, double, const double*, double*);

template <class T>
void add_scaled(Index n, T a, const T* x, T* y) {
  rprox::add_scaled(n, a, x, y);
}
template void add_scaled(Index, double, const double*, double*);

}  // namespace rprox::level1
