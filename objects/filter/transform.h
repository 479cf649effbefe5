#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "objects/filter/protocol.h"
#include "rpc/result.h"

namespace abacus::filter {

// The computation in a filter: it turns a stream of bytes into another, and knows nothing of files
// or of where it runs.
class Transform {
 public:
  virtual ~Transform() = default;

  // Consumes a prefix of `input`, appends what it yields to `output` and returns the prefix's
  // length. The rest is offered again with more after it. With `last`, it must consume everything.
  virtual Result<size_t> process(std::string_view input, bool last, std::string& output) = 0;
  // It needs no more input.
  virtual bool done() const { return false; }
  virtual uint64_t records() const = 0;
  // Its state between two calls to process().
  virtual std::string checkpoint() const = 0;
};

// An empty checkpoint starts from the beginning. EINVAL names what is wrong with the spec.
Result<std::unique_ptr<Transform>> makeTransform(const Spec& spec, const std::string& checkpoint);

}  // namespace abacus::filter
