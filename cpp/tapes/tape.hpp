#pragma once

// A trace made ready to run. Independent operations of one kind follow each other, so that they
// share one dispatch and overlap in the processor. Products are fused with sums, and registers are
// reused.

#include "runtime/buffer.hpp"
#include "tapes/trace.hpp"

namespace rprox {

struct Tape {
  Tape(const Trace& trace, const std::vector<Node>& results);

  struct Instruction {
    std::int32_t a, b, c, out;  // registers
  };
  struct Run {
    Opcode operation;
    bool is_scaled;       // `a` is a constant, which is read from `constants` to spare the cache
    std::int32_t length;  // of each chain of fused products, whose first holds `c` and `out`
    std::int32_t count;
  };
  struct Input {
    std::int32_t index, place;
  };

  std::vector<Instruction> instructions;
  std::vector<Run> runs;
  std::vector<double> constants;  // in the first registers
  std::vector<Input> inputs[kSources];
  std::vector<std::int32_t> outputs;
  Index registers = 0;
};

// Runs a tape for one problem, or for one in each vector lane. Arrays then hold entry i of all
// problems side by side. Lanes do not interact.
class Interpreter {
 public:
  Interpreter(const Tape& tape, Index width);

  // A source that the tape does not read may be null.
  void run(const double* point, const double* data, const double* factors, const double* direction,
           double* out) const;

 private:
  const Tape& tape_;
  const Index width_;
  const Vector registers_;
};

}  // namespace rprox
