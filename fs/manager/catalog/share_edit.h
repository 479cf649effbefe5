#pragma once

#include <map>
#include <set>

#include "fs/manager/catalog/stripe_ledger.h"
#include "fs/manager/catalog/version_records.h"

namespace abacus::catalog {

// How the count of each stripe changes where a run starts or ends.
using ShareChanges = std::map<uint64_t, int64_t>;
void addRun(ShareChanges& changes, const ContentPart& run, int64_t count);
// The steps of a content that had none before.
std::vector<ShareStep> stepsOf(const ShareChanges& changes);

// One change to the counts of shared stripes. Each inode record that the catalog stores, live or
// old, counts once for each of its shared runs. A stripe is deleted when its count falls to 0.
class ShareEdit {
 public:
  ShareEdit(Index& index, StripeLedger& ledger) : index_(index), ledger_(ledger) {}

  void hold(const ContentPart& run) { addRun(contents_[run.content()].changes, run, 1); }
  void release(const ContentPart& run);
  // The content is no longer its file's own, so all of it that is not counted is deleted.
  void disown(const ContentId& content, const std::set<GroupId>& groups);
  // The caller must write the batch before it next suspends.
  void apply(Batch& batch);

 private:
  struct Content {
    ShareChanges changes;
    // The stripes that may no longer be needed.
    std::vector<Range> released;
    std::set<GroupId> groups;
  };

  void apply(const ContentId& id, Content& content, Batch& batch);

  Index& index_;
  StripeLedger& ledger_;
  std::map<ContentId, Content> contents_;
};

// Whether any record counts for the content. True too if that cannot be read.
bool isShared(Index& index, const ContentId& content);
// The same for any content that is named after the inode.
bool hasSharedContent(Index& index, InodeId inode);

}  // namespace abacus::catalog
