#pragma once

#include <memory>

#include "fs/client/open_file.h"
#include "fs/client/view.h"

namespace abacus {

// Opens files: keeps the inode from being deleted, finds its stack and, for a view, opens the
// source and starts the filters.
class FileOpener {
 public:
  explicit FileOpener(OpenFile::Services services) : services_(services) {}

  // `user` may see the file's objects in status. `record`, if not null, is set to the file's.
  Task<Result<std::unique_ptr<OpenFile>>> open(InodeId inode, uint32_t user, bool writable,
                                               Inode* record);
  // Fails unless the view could be opened now, and its filters accept their arguments.
  Task<Status> checkView(ViewDefinition definition);

 private:
  Task<Result<OpenFile::View>> openView(ViewDefinition definition, uint32_t user);

  OpenFile::Services services_;
};

}  // namespace abacus
