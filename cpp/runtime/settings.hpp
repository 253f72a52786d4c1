#pragma once

// How manifolds, terms and solvers are named and configured from outside the core.

#include <string>
#include <vector>

#include "runtime/enums.hpp"
#include "runtime/types.hpp"

namespace rprox {

using Shape = std::vector<Index>;

// The number of entries. Throws std::bad_alloc if it overflows.
inline Index product(const Shape& shape) {
  Index count = 1;
  for (const Index length : shape) {
    if (__builtin_mul_overflow(count, length, &count)) throw std::bad_alloc();
  }
  return count;
}

// Values by name. A missing name is an error, and so is one that nobody reads.
class Settings {
 public:
  // False if the value is None.
  virtual bool given(const char* name) = 0;
  virtual bool flag(const char* name) = 0;
  virtual Index integer(const char* name) = 0;
  virtual double number(const char* name) = 0;
  virtual std::string_view text(const char* name) = 0;
  virtual Shape shape(const char* name) = 0;

  template <class Enum>
  Enum choice(const char* name) {
    return member_named<Enum>(text(name));
  }

 protected:
  ~Settings() = default;
};

// A constant of this type, beside a class, makes that class known by a name. `Family` says what
// the factories of such classes look like.
template <class Family>
class Registration {
 public:
  using Factory = typename Family::Factory;

  Registration(std::string_view kind, Factory factory)
      : kind_(kind), factory_(factory), previous_(latest_) {
    latest_ = this;
  }

  static bool has(std::string_view kind) {
    const Registration* entry = latest_;
    while (entry && entry->kind_ != kind) entry = entry->previous_;
    return entry;
  }

  static Factory find(std::string_view kind) {
    for (const Registration* entry = latest_; entry; entry = entry->previous_) {
      if (entry->kind_ == kind) return entry->factory_;
    }
    throw std::invalid_argument("unknown kind of " + std::string(Family::noun) + ": '" +
                                std::string(kind) + "'");
  }

 private:
  static inline const Registration* latest_ = nullptr;

  std::string_view kind_;
  Factory factory_;
  const Registration* previous_;
};

}  // namespace rprox
