#pragma once

#include <cstdint>
#include <string_view>

// An enumeration whose members cross to and from Python by name, so this is its only definition.
#define RPROX_ENUM(Name, ...)                    \
  enum class Name : std::int8_t { __VA_ARGS__ }; \
  constexpr std::string_view member_list(Name) { return #__VA_ARGS__; }

namespace rprox {

// Entry `index` of a list like "a, b, c"; empty past its end.
std::string_view list_entry(std::string_view list, int index);
// Throws for a name that the list lacks.
int list_index(std::string_view list, std::string_view name);

template <class Enum>
std::string_view name_of(Enum member) {
  return list_entry(member_list(member), int(member));
}

template <class Enum>
Enum member_named(std::string_view name) {
  return Enum(list_index(member_list(Enum{}), name));
}

}  // namespace rprox
