// Tells which instruction sets can run here, before any code built for them is loaded. One
// constant does not justify the compile time of pybind11.

#ifndef RPROX_EXIT_WITH_LEVEL  // which is how CMake asks
#include <Python.h>
#endif

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace {

// 0: baseline, 1: AVX2 with FMA, 2: AVX-512 F, DQ, BW and VL as well.
int level() {
#if defined(__x86_64__)
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_FMA | bit_AVX | bit_OSXSAVE)) return 0;
  // The operating system must save the wide registers too.
  unsigned saved;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, 0x06) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 0;
  return has(saved, 0xe6) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL) ? 2
                                                                                              : 1;
#else
  return 0;
#endif
}

}  // namespace

#ifdef RPROX_EXIT_WITH_LEVEL
int main() { return level(); }
#else
PyMODINIT_FUNC PyInit__cpu() {
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};
  PyObject* module = PyModule_Create(&definition);
  if (module && PyModule_AddIntConstant(module, "level", level()) < 0) Py_CLEAR(module);
  return module;
}
#endif
