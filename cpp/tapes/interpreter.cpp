#include "linalg/vectors.hpp"
#include "tapes/tape.hpp"

namespace rprox {
namespace {

template <class T>
void execute(const Tape& tape, T* r, const double* const* sources, double* out) {
  using O = Opcode;
  for (int source = 0; source < kSources; ++source) {
    for (const auto [index, place] : tape.inputs[source])
      std::memcpy(r + place, sources[source] + index * kWidth<T>, sizeof(T));
  }
  const T one = splat<T>(1.0);
  const Tape::Instruction* next = tape.instructions.data();
  for (const Tape::Run run : tape.runs) {
    const Tape::Instruction* end = next + run.count;
    const auto each = [&](const auto& formula) RPROX_INLINE {
      for (; next < end; ++next) r[next->out] = formula(r[next->a], r[next->b], r[next->c]);
    };
    const auto in_chains = [&](const auto* first, const auto& formula) RPROX_INLINE {
      for (; run.length == 1 && next < end; ++next)
        r[next->out] = formula(splat<T>(first[next->a]), r[next->b], r[next->c]);
      while (next < end) {
        T sum = r[next->c], &result = r[next->out];
        for (const Tape::Instruction* last = next + run.length; next < last; ++next)
          sum = formula(splat<T>(first[next->a]), r[next->b], sum);
        result = sum;
      }
    };
    const auto chains = [&](const auto& formula) RPROX_INLINE {
      run.is_scaled ? in_chains(tape.constants.data(), formula) : in_chains(r, formula);
    };
    switch (run.operation) {
        // clang-format off
      case O::negative: each([](T a, T, T) { return -a; }); break;
      case O::absolute: each([](T a, T, T) { return magnitude(a); }); break;
      case O::frozen: each([](T a, T, T) { return a; }); break;
      case O::sqrt: case O::norm: each([](T a, T, T) { return root(a); }); break;
      case O::exp: each([](T a, T, T) { return exponential(a); }); break;
      case O::log: each([](T a, T, T) { return logarithm(a); }); break;
      case O::add: each([](T a, T b, T) { return a + b; }); break;
      case O::subtract: each([](T a, T b, T) { return a - b; }); break;
      case O::multiply: chains([](T a, T b, T) { return a * b; }); break;
      case O::masked: each([](T a, T b, T) { return a == 0.0 ? T{} : a * b; }); break;
      case O::divide: each([](T a, T b, T) { return a / b; }); break;
      case O::maximum: each([](T a, T b, T) { return ((a >= b) | (a != a)) ? a : b; }); break;
      case O::minimum: each([](T a, T b, T) { return ((a <= b) | (a != a)) ? a : b; }); break;
      case O::less: each([&](T a, T b, T) { return a < b ? one : T{}; }); break;
      case O::less_equal: each([&](T a, T b, T) { return a <= b ? one : T{}; }); break;
      case O::equal: each([&](T a, T b, T) { return a == b ? one : T{}; }); break;
      case O::where: each([](T a, T b, T c) { return a != 0.0 ? b : c; }); break;
      case O::multiply_add: chains([](T a, T b, T c) { return a * b + c; }); break;
      case O::multiply_subtract: each([](T a, T b, T c) { return a * b - c; }); break;
      case O::subtract_product: chains([](T a, T b, T c) { return c - a * b; }); break;
      // clang-format on
      default:
        each([&](T a, T b, T) {
          for (int i = 0; i < kWidth<T>; ++i)
            set_slot(a, i, apply(run.operation, slot(a, i), slot(b, i), 0));
          return a;
        });
    }
  }
  for (const std::int32_t place : tape.outputs)
    std::memcpy(out, r + place, sizeof(T)), out += kWidth<T>;
}

}  // namespace

Interpreter::Interpreter(const Tape& tape, Index width)
    : tape_(tape), width_(width), registers_(tape.registers * width) {
  if (width == 1) {
    std::copy(tape.constants.begin(), tape.constants.end(), registers_.data());
  } else {
    double* to = registers_;
    for (const double constant : tape.constants) store(to, splat<Lane>(constant)), to += kLanes;
  }
}

void Interpreter::run(const double* point, const double* data, const double* factors,
                      const double* direction, double* out) const {
  const double* sources[] = {point, data, factors, direction};
  width_ == 1 ? execute(tape_, registers_.data(), sources, out)
              : execute(tape_, reinterpret_cast<Lane*>(registers_.data()), sources, out);
}

}  // namespace rprox
