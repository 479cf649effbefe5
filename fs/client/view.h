#pragma once

#include <memory>
#include <string>
#include <vector>

#include "fs/client/filter_stream.h"
#include "volume/access.h"

// A view is an empty file with an attribute that users can neither see nor set. Reading it gives
// another file's content as of now, through filters.
namespace abacus {

class OpenFile;
class Client;

constexpr std::string_view kViewXattr = "system.abacus.view";

inline bool isView(const Inode& record) { return record.xattr(kViewXattr) != nullptr; }

struct ViewDefinition {
  static constexpr uint32_t kVersion = 1;

  uint32_t version = kVersion;
  // The source is whatever file has this name, so a view follows a log that is rotated.
  InodeId directory{};
  std::string name;
  std::vector<filter::Spec> filters;
  // The view shows only what its maker may still read.
  User maker;
};

// Fails unless the view could be opened now, and its filters accept their arguments.
Task<Status> checkView(Client& client, ViewDefinition definition);
// Turns an empty file into a view.
Task<Status> defineView(Client& client, InodeId file, ViewDefinition definition);

struct OpenView {
  OpenView();
  ~OpenView();

  // Never a view itself: the filters of views of views are joined.
  std::unique_ptr<OpenFile> source;
  std::vector<filter::Spec> filters;
  std::unique_ptr<FilterStream> content;
};

// `record` is the view's, and `user` may see its objects in status.
Task<Result<std::unique_ptr<OpenView>>> openView(Client& client, Inode record, uint32_t user);

}  // namespace abacus
