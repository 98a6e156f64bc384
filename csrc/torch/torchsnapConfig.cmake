# Defines torchsnap::torchsnap: the ops, and the libtorch that they were built against.
# `torchsnap info --cmake-prefix` prints the value to give CMAKE_PREFIX_PATH.
#
# Torch's own CMake package is not used, since for a CUDA torch it insists on a CUDA toolkit.
if(NOT TARGET torchsnap::torchsnap)
  find_library(torchsnap_TORCH_CPU torch_cpu PATH_SUFFIXES lib REQUIRED)
  get_filename_component(torchsnap_TORCH_LIB "${torchsnap_TORCH_CPU}" DIRECTORY)
  set(torchsnap_TORCH_INCLUDE "${torchsnap_TORCH_LIB}/../include")

  add_library(torchsnap::torchsnap INTERFACE IMPORTED)
  target_compile_features(torchsnap::torchsnap INTERFACE cxx_std_20)
  target_include_directories(torchsnap::torchsnap INTERFACE
    "${torchsnap_TORCH_INCLUDE}" "${torchsnap_TORCH_INCLUDE}/torch/csrc/api/include")
  # The ops register themselves when loaded, so the linker must keep the library though no symbol
  # of it is used.
  target_link_libraries(torchsnap::torchsnap INTERFACE
    "-Wl,--no-as-needed" "${CMAKE_CURRENT_LIST_DIR}/libtorchsnap.so"
    "${torchsnap_TORCH_LIB}/libtorch.so" "${torchsnap_TORCH_CPU}" "${torchsnap_TORCH_LIB}/libc10.so")
endif()
