cmake_minimum_required(VERSION 3.20)
project(rprox LANGUAGES CXX)

option(RPROX_WERROR "Treat warnings as errors" OFF)
set(RPROX_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined")
set(RPROX_INSTRUCTION_SETS "" CACHE STRING "all, native, or some of baseline;avx2;avx512")

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "rprox needs GCC or Clang vector types. On Windows, set CMAKE_GENERATOR_TOOLSET=ClangCL.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3'))"
  OUTPUT_VARIABLE EIGEN_DIRECTORY OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${EIGEN_DIRECTORY}" EIGEN_DIRECTORY)

# A build that may be passed on gets every instruction set, and a local one only what it will run.
if(NOT RPROX_INSTRUCTION_SETS)
  set(RPROX_INSTRUCTION_SETS native)
  if(DEFINED ENV{CIBUILDWHEEL} OR EXISTS "${PROJECT_SOURCE_DIR}/PKG-INFO" OR CMAKE_CROSSCOMPILING)
    set(RPROX_INSTRUCTION_SETS all)
  endif()
endif()
if(RPROX_INSTRUCTION_SETS MATCHES "^(all|native)$")
  include(CheckCXXSourceCompiles)
  check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" TARGET_IS_X86_64)
  set(sets baseline)
  if(TARGET_IS_X86_64)
    list(APPEND sets avx2 avx512)
  endif()
  if(TARGET_IS_X86_64 AND RPROX_INSTRUCTION_SETS STREQUAL "native")
    try_run(level compiled "${CMAKE_BINARY_DIR}/level" "${PROJECT_SOURCE_DIR}/cpp/bindings/cpu.cpp"
            COMPILE_DEFINITIONS -DRPROX_EXIT_WITH_LEVEL)
    if(compiled AND level MATCHES "^[012]$")
      list(GET sets 0 ${level} sets)
      list(REMOVE_DUPLICATES sets)
      if(level GREATER 0 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
        # Here the baseline is only a fallback, so its compile time counts more than its speed.
        set(FLAGS_baseline -O1 -fno-peel-loops -fno-tree-vectorize)
      endif()
    endif()
  endif()
  set(RPROX_INSTRUCTION_SETS ${sets})
endif()
set(FLAGS_avx2 -mavx2 -mfma)
set(FLAGS_avx512 ${FLAGS_avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # The parts of -O3 that the kernels need, in half its compile time.
  add_compile_options($<$<CONFIG:Release>:-O2> -ftree-vectorize -fpeel-loops)
  if(CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
    # These versions report the deliberately undefined operands inside their own intrinsics.
    list(APPEND FLAGS_avx512 -Wno-uninitialized -Wno-maybe-uninitialized)
  endif()
endif()

include_directories(cpp src/rprox/include)
if(MSVC) # clang-cl
  add_compile_options(/W4 /clang:-fno-math-errno /clang:-ffp-contract=fast)
else()
  add_compile_options(-Wall -Wextra -fno-math-errno -ffp-contract=fast)
endif()
if(RPROX_WERROR)
  add_compile_options(-Werror)
endif()
if(RPROX_SANITIZE)
  add_compile_definitions(RPROX_SANITIZE)
  add_compile_options(-fsanitize=${RPROX_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer -g1 -O1)
  add_link_options(-fsanitize=${RPROX_SANITIZE})
endif()

# Most of the build time is parsing headers, so each group of files is one translation unit.
function(add_unit name)
  add_library(${name} OBJECT ${ARGN})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endfunction()

foreach(folder runtime linalg manifolds tapes terms solvers centers denoising graphs bindings)
  file(GLOB_RECURSE ${folder} CONFIGURE_DEPENDS cpp/${folder}/*.cpp)
endforeach()
file(GLOB newton CONFIGURE_DEPENDS cpp/solvers/newton/*.cpp)
list(FILTER bindings EXCLUDE REGEX "/cpu\\.cpp$")

# Only these terms and solvers gain from an instruction set. The others reach it through level1.hpp.
set(gaining "/(distances|group_norms|paper_objectives|pca_misfit|stiefel_prox|interpreter|traced_rows|linear_maps|losses|procrustes)\\.cpp$")
list(FILTER solvers EXCLUDE REGEX "/newton/")
set(loops ${tapes} ${terms} ${solvers} ${centers} ${graphs})
set(common ${loops})
list(FILTER loops INCLUDE REGEX "${gaining}")
list(FILTER common EXCLUDE REGEX "${gaining}")

add_unit(bindings ${runtime} ${bindings})
target_link_libraries(bindings PRIVATE pybind11::module)
add_unit(common ${common})
foreach(unit bindings common)
  target_compile_definitions(${unit} PRIVATE RPROX_COMPILED_ONCE)
endforeach()

Python_add_library(_cpu MODULE WITH_SOABI cpp/bindings/cpu.cpp)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  # It calls nothing in the C library, but auditwheel must see which one it was built for.
  target_link_options(_cpu PRIVATE LINKER:--no-as-needed)
endif()
install(TARGETS _cpu DESTINATION rprox/_compiled)

# One module per instruction set: in a common one the linker would mix their inline functions.
foreach(set IN LISTS RPROX_INSTRUCTION_SETS)
  add_unit(linalg_${set} ${linalg})
  add_unit(manifolds_${set} ${manifolds})
  add_unit(loops_${set} ${loops})
  add_unit(newton_${set} ${newton})
  add_unit(denoising_${set} ${denoising})
  target_compile_definitions(linalg_${set} PRIVATE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
  target_include_directories(linalg_${set} SYSTEM PRIVATE "${EIGEN_DIRECTORY}")
  set(units linalg_${set} manifolds_${set} loops_${set} newton_${set} denoising_${set})
  foreach(unit IN LISTS units)
    target_compile_options(${unit} PRIVATE ${FLAGS_${set}})
  endforeach()

  Python_add_library(core_${set} MODULE WITH_SOABI)
  target_link_libraries(core_${set} PRIVATE ${units} common bindings Threads::Threads)
  set_target_properties(core_${set} PROPERTIES OUTPUT_NAME _core LIBRARY_OUTPUT_DIRECTORY ${set})
  install(TARGETS core_${set} DESTINATION rprox/_compiled/${set})
endforeach()
