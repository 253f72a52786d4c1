#pragma once

// The scalar operations that traced functions are made of.

#include <cmath>
#include <cstdint>

#include "runtime/enums.hpp"
#include "runtime/types.hpp"

namespace rprox {

// By the number of their operands, and with NumPy's names where it has them. A comparison gives 1
// or 0. `norm` is a square root whose derivative at 0 is 0, and `frozen` a copy that has none.
// `masked` is a product that is 0 if its first factor is, even beside NaN. The last three occur
// only in tapes: a b + c, a b - c and c - a b.
RPROX_ENUM(Opcode, constant, input, negative, absolute, sign, floor, frozen, sqrt, norm, exp, expm1,
           log, log1p, sin, cos, tan, arcsin, arccos, arctan, sinh, cosh, tanh, arcsinh, arccosh,
           arctanh, add, subtract, multiply, masked, divide, power, arctan2, maximum, minimum, less,
           less_equal, equal, where, multiply_add, multiply_subtract, subtract_product)

inline int operand_count(Opcode operation) {
  return (operation >= Opcode::negative) + (operation >= Opcode::add) +
         (operation >= Opcode::where);
}

inline double apply(Opcode operation, double a, double b, double c) {
  using O = Opcode;
  switch (operation) {
      // clang-format off
    case O::negative: return -a;
    case O::absolute: return std::abs(a);
    case O::sign: return a > 0 ? 1 : a < 0 ? -1 : 0 * a;
    case O::floor: return std::floor(a);
    case O::sqrt: case O::norm: return std::sqrt(a);
    case O::exp: return std::exp(a);
    case O::expm1: return std::expm1(a);
    case O::log: return std::log(a);
    case O::log1p: return std::log1p(a);
    case O::sin: return std::sin(a);
    case O::cos: return std::cos(a);
    case O::tan: return std::tan(a);
    case O::arcsin: return std::asin(a);
    case O::arccos: return std::acos(a);
    case O::arctan: return std::atan(a);
    case O::sinh: return std::sinh(a);
    case O::cosh: return std::cosh(a);
    case O::tanh: return std::tanh(a);
    case O::arcsinh: return std::asinh(a);
    case O::arccosh: return std::acosh(a);
    case O::arctanh: return std::atanh(a);
    case O::add: return a + b;
    case O::subtract: return a - b;
    case O::multiply: return a * b;
    case O::masked: return a == 0 ? 0 : a * b;
    case O::divide: return a / b;
    case O::power: return std::pow(a, b);
    case O::arctan2: return std::atan2(a, b);
    case O::maximum: return a >= b || a != a ? a : b;
    case O::minimum: return a <= b || a != a ? a : b;
    case O::less: return a < b;
    case O::less_equal: return a <= b;
    case O::equal: return a == b;
    case O::where: return a != 0 ? b : c;
    default: return a;
      // clang-format on
  }
}

}  // namespace rprox
