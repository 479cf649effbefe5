#pragma once

#include "rpc/task/disk.h"
#include "volume/content.h"

namespace abacus::store {

// Remembers which stripes the store has deleted from contents that live on. They would read as
// holes to a catalog that is restored from before, so that one asks for them.
class FreedParts {
 public:
  explicit FreedParts(Index& index) : index_(index) {}

  Status start();
  void add(const ContentPart& part);
  // The content has been deleted whole.
  Status forget(const ContentId& content);
  // As store::ListFreed.
  Result<std::vector<ContentPart>> after(const ContentPart& last, size_t most) const;

 private:
  Index& index_;
  // False spares each deletion a look at the index.
  bool any_ = false;
};

}  // namespace abacus::store
