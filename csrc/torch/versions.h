// What differs in C++ between the versions of torch that are supported.
#pragma once

#include <torch/csrc/autograd/functions/utils.h>

#include <memory>

namespace torchsnap {

// Older versions hold autograd's nodes in a shared_ptr, with a deleter that does not recurse.
template <class Node, class... Arguments> auto make_node(const Arguments &...arguments) {
  if constexpr (std::is_base_of_v<c10::intrusive_ptr_target, Node>) {
    return c10::make_intrusive<Node>(arguments...);
  } else {
    return std::shared_ptr<Node>(new Node(arguments...), [](Node *node) { deleteNode(node); });
  }
}

} // namespace torchsnap
