#include "fs/client/view.h"

#include <unistd.h>

#include "objects/filter/filter.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

Task<Result<directory::Found>> sourceOf(Router& router, const ViewDefinition& view) {
  Result<directory::Found> source = co_await router.lookup(view.directory, view.name);
  if (source.code() == ENOENT) {
    co_return Error{ENOENT, concat("the view's source, ", view.name, ", is gone")};
  }
  if (!source) co_return source.error();
  const Inode directory = CO_TRY(co_await router.stat(view.directory));
  if (!view.maker.may(directory, X_OK) || !view.maker.may(source->record, R_OK)) {
    co_return Error{EACCES, concat("the view's maker may not read its source, ", view.name)};
  }
  if (!source->record.isFile()) co_return Error{EINVAL, "a view's source must be a regular file"};
  co_return source;
}

}  // namespace

Task<Result<ViewSource>> resolveView(Router& router, ViewDefinition definition) {
  std::vector<filter::Spec> filters;
  for (;;) {
    filters.insert(filters.begin(), definition.filters.begin(), definition.filters.end());
    if (definition.filters.empty()) co_return Error{EINVAL, "a view needs a filter"};
    if (filters.size() > filter::kMostStacked) {
      co_return Error{ELOOP, concat("a view and those under it have more than the limit of ",
                                    filter::kMostStacked, " filters")};
    }
    const directory::Found source = CO_TRY(co_await sourceOf(router, definition));
    if (!isView(source.record)) co_return ViewSource{source.inode, std::move(filters)};
    definition = CO_TRY(definitionOf(source.record));
  }
}

Task<Status> defineView(Router& router, InodeId file, ViewDefinition definition) {
  const Inode record = CO_TRY(co_await router.stat(file));
  if (!record.isFile() || record.size != 0 || !definition.maker.owns(record)) {
    co_return Error{EPERM, "only an empty file of one's own can become a view"};
  }
  directory::SetXattr request{{}, file, std::string(kViewXattr), encodeRecord(definition), true};
  co_return co_await router.inDirectory(router.directoryFor(file), std::move(request));
}

}  // namespace abacus
