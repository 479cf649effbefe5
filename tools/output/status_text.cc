#include <algorithm>
#include <array>
#include <ctime>
#include <map>

#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/output/progress_bar.h"
#include "tools/output/status_format.h"
#include "tools/output/table.h"

namespace abacus::tools {
namespace {

constexpr size_t kStacksShown = 10;
constexpr size_t kMovesShown = 5;

const char* roleOf(const ServerInfo& server, const VolumeMap& map) {
  if (server.lost) return server.emptied ? "none: it was removed" : "none: it was lost";
  if (server.emptied) return server.id == map.manager ? "manager" : "none: it holds no data";
  if (server.id == map.manager) return "store, manager";
  if (!server.candidate) return "store";
  return server.hasCopy ? "store, standby" : "store, standby with no catalog yet";
}

std::string timeOfDay(int64_t wallNs) {
  const time_t when = wallNs / 1'000'000'000;
  tm parts{};
  std::array<char, 16> text{};
  return {text.data(), strftime(text.data(), text.size(), "%T", localtime_r(&when, &parts))};
}

size_t hostedOn(const StatusReport& report, const std::string& address) {
  size_t count = 0;
  for (const ClientReport* client : clientsOf(report)) {
    for (const ObjectReport& object : client->objects) count += object.host == address ? 1 : 0;
  }
  return count;
}

std::string serverTable(const StatusReport& report) {
  std::vector<Row> rows{{"SERVER", "STATE", "USED", "FREE", "OBJECTS", "ROLE"}};
  for (const ServerInfo& server : report.map.servers) {
    const std::string behind =
        server.staleStripes == 0 ? "" : concat(", ", server.staleStripes, " stripes behind");
    rows.push_back({server.address, stateOf(server) + behind, formatSize(server.usedBytes),
                    server.up() ? formatSize(server.space.freeBytes) : "-",
                    server.up() ? concat(hostedOn(report, server.address)) : "-",
                    roleOf(server, report.map)});
  }
  return formatTable(std::move(rows));
}

std::string clientTable(const StatusReport& report) {
  if (report.others.empty()) return {};
  std::vector<Row> rows{{"SESSION", "AT HOME", "ON SERVERS", "MOVES", "CLIENT"}};
  for (const ClientReport* client : clientsOf(report)) {
    const auto isHome = [](const ObjectReport& object) { return object.host.empty(); };
    const size_t home = std::count_if(client->objects.begin(), client->objects.end(), isHome);
    rows.push_back({concat(client->session), concat(home), concat(client->objects.size() - home),
                    concat(client->migrationCount), client->name});
    if (client->name.empty()) rows.back() = {concat(client->session), "-", "-", "-", "(silent)"};
  }
  return formatTable(std::move(rows));
}

std::string metadataLine(const StatusReport& report) {
  const size_t copies = report.map.metadataCopies();
  if (copies <= 1) return concat("Metadata has one copy, on ", printable(report.manager), ".\n");
  return concat("Metadata has ", copies, " copies, and the manager is ", printable(report.manager),
                ".\n");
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

std::string problemLines(const std::vector<Problem>& problems) {
  std::string text;
  for (const Problem& each : problems)
    text += concat("Problem: ", printable(each.cause), ".\n   Cure: ", printable(each.cure), ".\n");
  return text;
}

std::string objectTable(const StatusReport& report) {
  struct Shown {
    std::string label;
    uint64_t bytes = 0;
    std::vector<const ObjectReport*> objects;
  };
  std::vector<Shown> stacks;
  for (const ClientReport* client : clientsOf(report)) {
    uint64_t last = 0;
    for (const ObjectReport& object : client->objects) {
      if (std::exchange(last, object.stack) != object.stack) {
        stacks.push_back({labelOf(report, *client, object.path)});
      }
      stacks.back().bytes += object.bytesIn + object.bytesOut;
      stacks.back().objects.push_back(&object);
    }
  }
  std::stable_sort(stacks.begin(), stacks.end(),
                   [](const Shown& left, const Shown& right) { return left.bytes > right.bytes; });
  std::string notes;
  if (stacks.size() > kStacksShown) {
    notes = concat("and ", stacks.size() - kStacksShown, " less busy stacks; --json lists all\n");
    stacks.resize(kStacksShown);
  }
  std::vector<Row> rows{{"OBJECT", "RUNS ON", "IN", "OUT", "CPU", "STALL", "MEMORY", "PATH"}};
  for (const Shown& stack : stacks) {
    for (const ObjectReport* object : stack.objects) {
      if (!object->refusal.empty()) {
        notes += printable(concat(object->kind, " of ", stack.label,
                                  " stays on the client: ", object->refusal)) +
                 '\n';
      }
      rows.push_back({object->kind, placeOf(object->host) + (object->pinned ? " (pinned)" : ""),
                      formatSize(object->bytesIn), formatSize(object->bytesOut),
                      formatSeconds(object->cpuNs / 1e9), formatSeconds(object->stallNs / 1e9),
                      formatSize(object->memoryBytes), stack.label});
    }
  }
  return formatTable(std::move(rows)) + notes;
}

}  // namespace

const char* stateOf(const ServerInfo& server) {
  if (!server.up()) return "down";
  return server.draining ? "draining" : "up";
}

const char* activityOf(const MoveProgress& moves) {
  constexpr std::array kNames{"none", "rebalancing", "converting", "draining", "rebuilding"};
  return kNames.at(static_cast<size_t>(moves.reason) % kNames.size());
}

std::string placeOf(const std::string& host) { return host.empty() ? "client" : "server " + host; }

std::vector<const ClientReport*> clientsOf(const StatusReport& report) {
  std::vector<const ClientReport*> clients{&report.own};
  for (const ClientReport& other : report.others) clients.push_back(&other);
  return clients;
}

std::string labelOf(const StatusReport& report, const ClientReport& client,
                    const std::string& path) {
  return report.others.empty() ? path : concat(path, " (", client.name, ')');
}

std::string moveTable(const StatusReport& report) {
  std::multimap<int64_t, Row> latest;
  for (const ClientReport* client : clientsOf(report)) {
    for (const MigrationReport& move : client->migrations) {
      latest.emplace(move.wallNs,
                     Row{timeOfDay(move.wallNs), move.kind, placeOf(move.host),
                         concat(labelOf(report, *client, move.path), ": ", move.reason)});
      if (latest.size() > kMovesShown) latest.erase(latest.begin());
    }
  }
  std::vector<Row> rows{{"MOVED", "OBJECT", "TO", "PATH AND REASON"}};
  for (const auto& [time, row] : latest) rows.push_back(row);
  return formatTable(std::move(rows));
}

std::string summaryLines(const StatusReport& report) {
  std::vector<ServerInfo> servers = report.map.servers;
  std::erase_if(servers, [](const ServerInfo& server) { return server.lost && server.emptied; });
  const auto up = std::count_if(servers.begin(), servers.end(), std::mem_fn(&ServerInfo::up));
  uint64_t used = 0;
  for (const ServerInfo& server : servers) used += server.usedBytes;
  return concat("Volume ", printable(report.health), ": ", up, " of ", servers.size(),
                " servers up, ", formatSize(used), " used. ", metadataLine(report),
                upkeepLines(report.map.moves), problemLines(report.problems));
}

std::string statusAsText(const StatusReport& report) {
  return concat(summaryLines(report), serverTable(report), clientTable(report), objectTable(report),
                moveTable(report));
}

}  // namespace abacus::tools
