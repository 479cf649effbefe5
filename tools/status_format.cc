#include "tools/status_format.h"

#include <algorithm>
#include <array>
#include <ctime>

#include "rpc/text.h"
#include "tools/command.h"
#include "tools/progress_bar.h"

namespace abacus::tools {
namespace {

constexpr size_t kObjectsShown = 20;
constexpr size_t kMovesShown = 5;

using Row = std::vector<std::string>;

const char* stateOf(const ServerInfo& server) {
  if (!server.up()) return "down";
  return server.draining ? "draining" : "up";
}

const char* roleOf(const ServerInfo& server, const VolumeMap& map) {
  if (server.lost) return server.emptied ? "none: it was removed" : "none: it was lost";
  if (server.emptied) return server.id == map.manager ? "manager" : "none: it holds no data";
  return server.id == map.manager ? "store, manager" : "store";
}

const char* activityOf(const MoveProgress& moves) {
  constexpr std::array kNames{"none", "rebalancing", "converting", "draining", "rebuilding"};
  return kNames.at(static_cast<size_t>(moves.reason) % kNames.size());
}

const char* sideOf(const std::string& host) { return host.empty() ? "client" : "server"; }
std::string placeOf(const std::string& host) { return host.empty() ? "client" : "server " + host; }

std::string timeOfDay(int64_t wallNs) {
  const time_t when = wallNs / 1'000'000'000;
  tm parts{};
  std::array<char, 16> text{};
  return {text.data(), strftime(text.data(), text.size(), "%T", localtime_r(&when, &parts))};
}

// After a blank line, and nothing if there are only headings. Only the last column may hold
// characters that are not one byte wide.
std::string formatTable(std::vector<Row> rows) {
  if (rows.size() == 1) return {};
  std::vector<size_t> widths(rows[0].size());
  for (Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      row[i] = printable(row[i]);
      widths[i] = std::max(widths[i], row[i].size());
    }
  }
  std::string text = "\n";
  for (Row& row : rows) {
    for (size_t i = 0; i + 1 < row.size(); ++i) row[i].resize(widths[i], ' ');
    text += join(row, "  ") + '\n';
  }
  return text;
}

std::string serverTable(const VolumeMap& map) {
  std::vector<Row> rows{{"SERVER", "STATE", "USED", "FREE", "ROLE"}};
  for (const ServerInfo& server : map.servers) {
    const std::string behind =
        server.staleStripes == 0 ? "" : concat(", ", server.staleStripes, " stripes behind");
    rows.push_back({server.address, stateOf(server) + behind, formatSize(server.usedBytes),
                    server.up() ? formatSize(server.space.freeBytes) : "-", roleOf(server, map)});
  }
  return formatTable(std::move(rows));
}

std::string upkeepLines(const MoveProgress& moves) {
  const Progress progress{moves.filesDone, moves.files, moves.bytesDone, moves.bytes};
  std::string text;
  if (moves.reason != MoveReason::kNone) {
    text += concat("Now ", activityOf(moves), ": ", progress.percent(), "%, ", progress.describe(),
                   ".\n");
  }
  if (moves.stuckFiles != 0) {
    text += concat(moves.stuckFiles, " files should move and cannot (", printable(moves.obstacle),
                   ").\n");
  }
  return text;
}

std::string objectTable(std::vector<ObjectReport> objects) {
  std::stable_sort(objects.begin(), objects.end(), [](const auto& left, const auto& right) {
    return left.bytesIn + left.bytesOut > right.bytesIn + right.bytesOut;
  });
  std::string more;
  if (objects.size() > kObjectsShown) {
    more = concat("and ", objects.size() - kObjectsShown, " less busy; --json lists them all\n");
    objects.resize(kObjectsShown);
  }
  std::stable_sort(objects.begin(), objects.end(),
                   [](const auto& left, const auto& right) { return left.path < right.path; });
  std::vector<Row> rows{{"OBJECT", "RUNS ON", "IN", "OUT", "CPU", "STALL", "MEMORY", "PATH"}};
  std::string refusals;
  for (const ObjectReport& object : objects) {
    if (!object.refusal.empty()) {
      refusals += printable(concat(object.kind, " of ", object.path,
                                   " stays on the client: ", object.refusal)) +
                  '\n';
    }
    rows.push_back({object.kind, placeOf(object.host) + (object.pinned ? " (pinned)" : ""),
                    formatSize(object.bytesIn), formatSize(object.bytesOut),
                    concat(object.cpuNs / 1'000'000, " ms"),
                    concat(object.stallNs / 1'000'000, " ms"), formatSize(object.memoryBytes),
                    object.path});
  }
  return formatTable(std::move(rows)) + more + refusals;
}

std::string moveTable(const std::vector<MigrationReport>& moves) {
  std::vector<Row> rows{{"MOVED", "OBJECT", "TO", "PATH AND REASON"}};
  for (size_t i = moves.size() - std::min(moves.size(), kMovesShown); i < moves.size(); ++i) {
    const MigrationReport& move = moves[i];
    rows.push_back({timeOfDay(move.wallNs), move.kind, placeOf(move.host),
                    concat(move.path, ": ", move.reason)});
  }
  return formatTable(std::move(rows));
}

class JsonObject {
 public:
  JsonObject& raw(std::string_view name, const std::string& json) {
    members_.push_back(concat(jsonString(name), ": ", json));
    return *this;
  }
  JsonObject& text(std::string_view name, std::string_view value) {
    return raw(name, jsonString(value));
  }
  JsonObject& boolean(std::string_view name, bool value) {
    return raw(name, value ? "true" : "false");
  }
  template <typename Number>
  JsonObject& number(std::string_view name, Number value) {
    return raw(name, concat(value));
  }
  JsonObject& path(std::string_view bytes) {
    text("path", bytes);
    std::string_view rest = bytes;
    while (const size_t length = utf8Length(rest)) rest.remove_prefix(length);
    return rest.empty() ? *this : text("path_hex", hexadecimal(bytes));
  }
  JsonObject& node(const std::string& host) {
    return host.empty() ? raw("node", "null") : text("node", host);
  }

  std::string onOneLine() const { return concat('{', join(members_, ", "), '}'); }
  std::string onLines() const { return concat("{\n  ", join(members_, ",\n  "), "\n}\n"); }

 private:
  std::vector<std::string> members_;
};

std::string asJson(const ServerInfo& server) {
  return JsonObject()
      .number("id", server.id)
      .text("address", server.address)
      .text("state", stateOf(server))
      .boolean("lost", server.lost)
      .boolean("emptied", server.emptied)
      .number("used_bytes", server.usedBytes)
      .number("free_bytes", server.space.freeBytes)
      .number("total_bytes", server.space.totalBytes)
      .number("stale_stripes", server.staleStripes)
      .onOneLine();
}

std::string asJson(const MoveProgress& moves) {
  return JsonObject()
      .text("activity", activityOf(moves))
      .number("files", moves.files)
      .number("files_done", moves.filesDone)
      .number("bytes", moves.bytes)
      .number("bytes_done", moves.bytesDone)
      .number("stuck_files", moves.stuckFiles)
      .text("obstacle", moves.obstacle)
      .onOneLine();
}

std::string asJson(const ObjectReport& object) {
  return JsonObject()
      .path(object.path)
      .text("kind", object.kind)
      .text("location", sideOf(object.host))
      .node(object.host)
      .boolean("pinned", object.pinned)
      .text("refusal", object.refusal)
      .number("bytes_in", object.bytesIn)
      .number("bytes_out", object.bytesOut)
      .number("cpu_ns", object.cpuNs)
      .number("stall_ns", object.stallNs)
      .number("memory_bytes", object.memoryBytes)
      .onOneLine();
}

std::string asJson(const MigrationReport& move) {
  return JsonObject()
      .path(move.path)
      .text("kind", move.kind)
      .text("to", sideOf(move.host))
      .node(move.host)
      .text("reason", move.reason)
      .number("time_ns", move.wallNs)
      .onOneLine();
}

template <typename Item>
std::string asJson(const std::vector<Item>& items) {
  if (items.empty()) return "[]";
  std::vector<std::string> lines;
  lines.reserve(items.size());
  for (const Item& item : items) lines.push_back(asJson(item));
  return concat("[\n    ", join(lines, ",\n    "), "\n  ]");
}

}  // namespace

std::string statusAsText(const StatusReport& report) {
  std::vector<ServerInfo> servers = report.map.servers;
  std::erase_if(servers, [](const ServerInfo& server) { return server.lost && server.emptied; });
  const auto up = std::count_if(servers.begin(), servers.end(), std::mem_fn(&ServerInfo::up));
  uint64_t used = 0;
  for (const ServerInfo& server : servers) used += server.usedBytes;
  return concat("Volume ", printable(report.health), ": ", up, " of ", servers.size(),
                " servers up, ", formatSize(used), " used. Metadata has one copy, on ",
                printable(report.manager), ".\n", upkeepLines(report.map.moves),
                serverTable(report.map), objectTable(report.objects), moveTable(report.migrations));
}

std::string statusAsJson(const StatusReport& report) {
  return JsonObject()
      .raw("volume",
           JsonObject().text("health", report.health).text("manager", report.manager).onOneLine())
      .raw("mount", JsonObject()
                        .number("pid", report.pid)
                        .number("migration_count", report.migrationCount)
                        .onOneLine())
      .raw("upkeep", asJson(report.map.moves))
      .raw("servers", asJson(report.map.servers))
      .raw("objects", asJson(report.objects))
      .raw("migrations", asJson(report.migrations))
      .onLines();
}

}  // namespace abacus::tools
