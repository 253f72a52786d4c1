#pragma once

// A list of scalar operations, each of which reads earlier ones. Equal operations are shared, and
// constants are folded.

#include <vector>

#include "tapes/operations.hpp"

namespace rprox {

// A place in the list.
using Node = std::int32_t;

// The arrays that a traced function and its derivatives read: the point, the problem's data, the
// factors y of <y, F>, and a direction.
enum class Source { point, data, factors, direction };
inline constexpr int kSources = 4;

class Trace {
 public:
  struct Entry {
    Opcode operation;
    Node operands[3];  // a constant holds the halves of its bits, and an input its source and index
    std::uint8_t degree;  // in the point: 0, 1, or 2 for anything else
  };

  // Throws TooLarge beyond so many nodes.
  explicit Trace(Index most);

  Node constant(double value);
  Node input(Source source, Index index);
  Node apply(Opcode operation, Node a, Node b = 0, Node c = 0);
  // In short chains, which fuse with products, and those in a tree, which keeps the digits.
  Node sum(const Node* terms, Index count);

  // Which nodes these outputs need.
  std::vector<bool> needed_by(const std::vector<Node>& outputs) const;
  // Copies those nodes from another trace, and returns the places of the outputs.
  std::vector<Node> take(const Trace& other, const std::vector<Node>& outputs);

  Index size() const { return Index(entries_.size()); }
  const Entry& operator[](Node node) const { return entries_[std::size_t(node)]; }
  bool is_constant(Node node) const { return (*this)[node].operation == Opcode::constant; }
  double value(Node constant_node) const;

  static constexpr Node kZero = 0, kOne = 1;

 private:
  Node simplified(Opcode operation, Node a, Node b, Node c);
  Node find_or_add(Entry entry);

  const Index most_;
  std::vector<Entry> entries_;
  std::vector<Node> table_;  // open addressing
};

}  // namespace rprox
