cmake_minimum_required(VERSION 3.18)
project(evaluate_model CXX)

find_package(torchsnap REQUIRED)
add_executable(evaluate_model evaluate_model.cpp)
target_link_libraries(evaluate_model torchsnap::torchsnap)
