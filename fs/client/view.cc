#include "fs/client/view.h"

#include <unistd.h>

#include "fs/client/client.h"
#include "objects/filter/filter.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

Result<ViewDefinition> definitionOf(const Inode& record) {
  Result<ViewDefinition> definition = decodeRecord<ViewDefinition>(*record.xattr(kViewXattr));
  if (definition && definition->version > ViewDefinition::kVersion) {
    return Error{ENOTSUP, "the view was made by a newer version; upgrade abacus"};
  }
  return definition;
}

Task<Result<directory::Found>> sourceOf(Client& client, const ViewDefinition& view) {
  Result<directory::Found> source = co_await client.lookup(view.directory, view.name);
  if (source.code() == ENOENT) {
    co_return Error{ENOENT, concat("the view's source, ", view.name, ", is gone")};
  }
  if (!source) co_return source.error();
  const Inode directory = CO_TRY(co_await client.stat(view.directory));
  if (!view.maker.may(directory, X_OK) || !view.maker.may(source->record, R_OK)) {
    co_return Error{EACCES, concat("the view's maker may not read its source, ", view.name)};
  }
  if (!source->record.isFile()) co_return Error{EINVAL, "a view's source must be a regular file"};
  co_return source;
}

Task<Result<std::unique_ptr<OpenView>>> openDefinition(Client& client, ViewDefinition definition,
                                                       uint32_t user) {
  auto view = std::make_unique<OpenView>();
  for (;;) {
    view->filters.insert(view->filters.begin(), definition.filters.begin(),
                         definition.filters.end());
    if (definition.filters.empty()) co_return Error{EINVAL, "a view needs a filter"};
    if (view->filters.size() > filter::kMostStacked) {
      co_return Error{ELOOP, concat("a view and those under it have more than the limit of ",
                                    filter::kMostStacked, " filters")};
    }
    const directory::Found source = CO_TRY(co_await sourceOf(client, definition));
    if (isView(source.record)) {
      definition = CO_TRY(definitionOf(source.record));
      continue;
    }
    view->source = CO_TRY(co_await client.open(source.inode, user, false));
    view->content = CO_TRY(co_await view->source->openFilters(view->filters));
    co_return view;
  }
}

}  // namespace

OpenView::OpenView() = default;
OpenView::~OpenView() = default;

Task<Status> checkView(Client& client, ViewDefinition definition) {
  const uint32_t user = definition.maker.uid;
  const auto view = CO_TRY(co_await openDefinition(client, std::move(definition), user));
  // A plug-in sees its arguments only when it first runs.
  CO_TRY(co_await view->content->next());
  co_return Done{};
}

Task<Status> defineView(Client& client, InodeId file, ViewDefinition definition) {
  const Inode record = CO_TRY(co_await client.stat(file));
  if (!record.isFile() || record.size != 0 || !definition.maker.owns(record)) {
    co_return Error{EPERM, "only an empty file of one's own can become a view"};
  }
  directory::SetXattr request{{}, file, std::string(kViewXattr), encodeRecord(definition), true};
  co_return co_await client.setXattr(std::move(request));
}

Task<Result<std::unique_ptr<OpenView>>> openView(Client& client, Inode record, uint32_t user) {
  ViewDefinition definition = CO_TRY(definitionOf(record));
  auto view = co_await openDefinition(client, std::move(definition), user);
  // A mount can give its caller only the errno.
  if (!view) logWarning("cannot open a view: ", view.error().describe());
  co_return view;
}

}  // namespace abacus
