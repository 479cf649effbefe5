#include "tests/sim/tree_driver.h"

#include "rpc/task/key.h"
#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

Task<Status> changeData(Client& client, InodeId inode, TreeOp op) {
  using enum TreeOp::Kind;
  const auto file = CO_TRY(co_await client.open(inode, 0, true));
  const uint64_t offset = kCellOffsets.at(op.cell);
  if (op.kind == kTruncate) CO_TRY(co_await file->resize(offset));
  if (op.kind == kPunch) {
    const file::Allocate punch{
        .range = {offset, kCellOffsets.at(op.endCell - 1) + kCellBytes - offset},
        .zero = true,
        .keepSize = true};
    CO_TRY(co_await file->allocate(punch));
  }
  file::Write write{.offset = op.kind == kWrite ? offset : 0,
                    .data = Bytes::copyOf(makeKey(' ', op.tag).substr(1))};
  CO_TRY(co_await file->write(std::move(write)));
  co_return Done{};
}

Error miscounted(std::string_view what, uint64_t found, uint64_t right) {
  return {EBADMSG, concat(what, " is ", found, " and not ", right)};
}

}  // namespace

Task<Result<InodeId>> inodeAt(Client& client, InodeId top, std::vector<std::string> path) {
  for (const std::string& name : path) {
    const directory::Found found = CO_TRY(co_await client.lookup(top, name));
    top = found.inode;
  }
  co_return top;
}

Task<Status> applyOp(Client& client, InodeId top, const TreeModel& tree, TreeOp op) {
  using enum TreeOp::Kind;
  const bool names = op.kind == kCreate || op.kind == kRename || op.kind == kLink;
  const InodeId node =
      CO_TRY(co_await inodeAt(client, top, tree.pathOf(op.kind == kCreate ? kTopNode : op.node)));
  const InodeId from = CO_TRY(co_await inodeAt(client, top, tree.pathOf(op.from.first)));
  const InodeId to =
      CO_TRY(co_await inodeAt(client, top, tree.pathOf(names ? op.to.first : kTopNode)));
  if (op.kind == kCreate) {
    const directory::Create request{
        {}, to, op.to.second, (op.directory ? S_IFDIR : S_IFREG) | 0755U, 0, op.node};
    CO_TRY(co_await client.create(request));
  } else if (op.kind == kChmod) {
    const directory::SetAttributes request{.inode = node, .mode = op.tag % 07000};
    CO_TRY(co_await client.setAttributes(request));
  } else if (op.kind == kRename) {
    const directory::Rename request{{}, from, op.from.second, to, op.to.second};
    CO_TRY(co_await client.rename(request));
  } else if (op.kind == kLink) {
    const directory::Link request{{}, to, op.to.second, node};
    CO_TRY(co_await client.link(request));
  } else if (op.kind == kRemove) {
    const directory::Remove request{{}, from, op.from.second, op.directory};
    CO_TRY(co_await client.remove(request));
  } else {
    CO_TRY(co_await changeData(client, node, op));
  }
  co_return Done{};
}

Task<Result<ModelNode>> readNode(Client& client, InodeId inode) {
  const Inode record = CO_TRY(co_await client.stat(inode));
  ModelNode node{record.isDirectory(), record.mode & 07777, record.size};
  if (node.directory) co_return node;
  const auto file = CO_TRY(co_await client.open(inode, 0, false));
  for (size_t cell = 0; cell < kCellOffsets.size() && kCellOffsets[cell] < node.size; ++cell) {
    const Range range{kCellOffsets[cell], kCellBytes};
    const Chain data = CO_TRY(co_await file->read(range));
    node.cells[cell] = keyNumber(' ' + data.toString(), 0);
  }
  co_return node;
}

Task<Result<std::vector<NamedEntry>>> listAll(Client& client, InodeId directory) {
  std::vector<NamedEntry> entries;
  for (std::optional<std::string> after = ""; after;) {
    const directory::Page page = CO_TRY(co_await client.list(directory, *after));
    entries.insert(entries.end(), page.entries.begin(), page.entries.end());
    after = page.next;
  }
  co_return std::move(entries);
}

Task<Result<TreeModel>> readTree(Client& client, InodeId top) {
  TreeModel tree;
  Amount amount;
  std::map<NodeId, uint32_t> links;
  for (std::vector<std::pair<NodeId, InodeId>> due{{kTopNode, top}}; !due.empty();) {
    const auto directory = due.back();
    due.pop_back();
    const std::vector<NamedEntry> entries = CO_TRY(co_await listAll(client, directory.second));
    for (const NamedEntry& each : entries) {
      const directory::Found found = CO_TRY(co_await client.lookup(directory.second, each.name));
      const NodeId id = found.record.uid;
      tree.entries[{directory.first, each.name}] = id;
      if (tree.nodes.contains(id)) continue;
      const ModelNode node = CO_TRY(co_await readNode(client, found.inode));
      tree.nodes[id] = node;
      amount += {node.size, 1};
      if (node.directory) due.emplace_back(id, found.inode);
      if (!node.directory) links[id] = found.record.links;
    }
  }
  for (const auto& [id, count] : links) {
    if (count != tree.placesOf(id).size())
      co_return miscounted("a link count", count, tree.placesOf(id).size());
  }
  const versions::GetUsage request{rootActor(), top, versions::Detail::kExact};
  const versions::UsageReport usage = CO_TRY(co_await client.versions().call(request));
  if (usage.used.bytes != amount.bytes)
    co_return miscounted("the usage in bytes", usage.used.bytes, amount.bytes);
  if (usage.used.files != amount.files)
    co_return miscounted("the usage in files", usage.used.files, amount.files);
  co_return std::move(tree);
}

Task<Status> removeTree(Client& client, InodeId parent, std::string name) {
  const directory::Found found = CO_TRY(co_await client.lookup(parent, name));
  if (found.record.isDirectory()) {
    const std::vector<NamedEntry> entries = CO_TRY(co_await listAll(client, found.inode));
    for (const NamedEntry& each : entries)
      CO_TRY(co_await removeTree(client, found.inode, each.name));
    const versions::ListSnapshots listing{rootActor(), found.inode};
    const versions::SnapshotList list = CO_TRY(co_await client.versions().call(listing));
    for (const versions::SnapshotInfo& each : list.snapshots) {
      const versions::DeleteSnapshot request{rootActor(), found.inode, each.name};
      CO_TRY(co_await client.versions().call(request));
    }
  }
  const directory::Remove request{{}, parent, name, found.record.isDirectory()};
  co_return co_await client.remove(request);
}

}  // namespace abacus::sim
