#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "objects/filter/protocol.h"
#include "rpc/task/result.h"
#include "rpc/task/task.h"

namespace abacus::filter {

// The computation in a filter: it turns a stream of bytes into another, and knows nothing of files
// or of where it runs. Its output depends on the input alone, not on how that is cut up.
class Transform {
 public:
  virtual ~Transform() = default;

  // Consumes a prefix of `input`, appends what it yields to `output` and returns the prefix's
  // length. The rest is offered again with more after it. With `last`, it must consume everything.
  // If it fails or is cancelled, its state is as before.
  virtual Task<Result<size_t>> process(std::string_view input, bool last, std::string& output) = 0;
  // Whether the output is complete, so that the rest of the input need not be read.
  virtual bool done() const { return false; }
  virtual uint64_t records() const { return 0; }
  // The most input that process() may leave unconsumed, such as the longest line.
  virtual uint64_t mostRecordBytes() const { return 256 * kMiB; }
  // The memory that the transform uses outside this process's heap, as a plug-in's sandbox does.
  virtual uint64_t memoryBytes() const { return 0; }
  // The transform's state between two calls to process().
  virtual std::string checkpoint() const = 0;
};

bool isBuiltIn(std::string_view name);
// Rewrites a spec so that any server either runs it exactly as this node would, or refuses it.
// Returns whether some server may refuse it: one that lacks the plug-in, or is of an older release.
bool prepareToTravel(Spec& spec);
// An empty checkpoint starts from the beginning. EINVAL names what is wrong with the spec.
Result<std::unique_ptr<Transform>> makeBuiltIn(const Spec& spec, const std::string& checkpoint);

}  // namespace abacus::filter
