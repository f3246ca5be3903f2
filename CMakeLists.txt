cmake_minimum_required(VERSION 3.18)
project(pnp_ops LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(native ${CMAKE_CURRENT_SOURCE_DIR}/pnp_ops/backends/native)

# Without contraction the projector and its transpose round their positions alike.
set(options -Wall -Wextra -fno-math-errno -ffp-contract=off)

nanobind_add_module(_kernels NOMINSIZE
  ${native}/aligned_planes.cpp ${native}/binding.cpp ${native}/joseph.cpp
  ${native}/strips.cpp ${native}/voxel_driven.cpp)
target_compile_options(_kernels PRIVATE ${options})
target_link_libraries(_kernels PRIVATE Threads::Threads)

function(add_variant name)
  add_library(${name} OBJECT ${native}/variant.cpp)
  target_compile_definitions(${name} PRIVATE PNP_VARIANT=${name}_kernels)
  target_compile_options(${name} PRIVATE ${options} ${ARGN})
  target_link_libraries(_kernels PRIVATE ${name})
endfunction()

add_variant(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(_kernels PRIVATE PNP_X86)
  add_variant(avx2 -mavx2 -mfma)
  # GCC's own AVX-512 headers trip the last warning.
  add_variant(avx512 -mavx512f -mavx512dq -mfma -Wno-uninitialized
    $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
endif()

install(TARGETS _kernels LIBRARY DESTINATION pnp_ops/backends/native)
