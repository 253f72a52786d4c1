#include "runtime/enums.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>

namespace rprox {
namespace {

std::string_view pop_entry(std::string_view& list) {
  const std::string_view entry = list.substr(0, list.find(','));
  list.remove_prefix(std::min(list.size(), entry.size() + 2));
  return entry;
}

}  // namespace

std::string_view list_entry(std::string_view list, int index) {
  for (; index > 0; --index) pop_entry(list);
  return pop_entry(list);
}

int list_index(std::string_view list, std::string_view name) {
  std::string_view rest = list;
  for (int index = 0; !rest.empty(); ++index) {
    if (pop_entry(rest) == name) return index;
  }
  throw std::invalid_argument("unknown name '" + std::string(name) + "'; known are " +
                              std::string(list));
}

}  // namespace rprox
