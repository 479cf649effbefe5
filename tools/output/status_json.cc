#include "tools/output/json.h"
#include "tools/output/status_format.h"

namespace abacus::tools {
namespace {

const char* sideOf(const std::string& host) { return host.empty() ? "client" : "server"; }

std::string asJson(const ServerInfo& server) {
  return JsonObject()
      .number("id", server.id)
      .text("address", server.address)
      .text("state", stateOf(server))
      .boolean("lost", server.lost)
      .boolean("emptied", server.emptied)
      .boolean("candidate", server.candidate)
      .boolean("has_catalog", server.hasCopy)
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

std::string asJson(const ObjectReport& object, SessionId client) {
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
      .number("calls", object.calls)
      .number("anchored_bytes", object.anchoredBytes)
      .number("client", client)
      .number("stack", object.stack)
      .onOneLine();
}

std::string asJson(const MigrationReport& move, SessionId client) {
  return JsonObject()
      .path(move.path)
      .text("kind", move.kind)
      .text("to", sideOf(move.host))
      .node(move.host)
      .text("reason", move.reason)
      .number("time_ns", move.wallNs)
      .number("client", client)
      .onOneLine();
}

std::string asJson(const ClientReport& client) {
  return JsonObject()
      .number("session", client.session)
      .text("name", client.name)
      .boolean("answered", !client.name.empty())
      .number("migration_count", client.migrationCount)
      .onOneLine();
}

}  // namespace

std::string statusAsJson(const StatusReport& report) {
  std::vector<std::string> servers;
  std::vector<std::string> clients;
  std::vector<std::string> objects;
  std::vector<std::string> migrations;
  servers.reserve(report.map.servers.size());
  for (const ServerInfo& server : report.map.servers) servers.push_back(asJson(server));
  for (const ClientReport* client : clientsOf(report)) {
    clients.push_back(asJson(*client));
    for (const auto& each : client->objects) objects.push_back(asJson(each, client->session));
    for (const auto& each : client->migrations) migrations.push_back(asJson(each, client->session));
  }
  return JsonObject()
      .raw("volume", JsonObject()
                         .text("health", report.health)
                         .text("manager", report.manager)
                         .number("metadata_copies", report.map.metadataCopies())
                         .onOneLine())
      .raw("mount", JsonObject()
                        .number("pid", report.pid)
                        .number("session", report.own.session)
                        .number("migration_count", report.own.migrationCount)
                        .onOneLine())
      .raw("upkeep", asJson(report.map.moves))
      .raw("servers", jsonListOnLines(servers))
      .raw("clients", jsonListOnLines(clients))
      .raw("objects", jsonListOnLines(objects))
      .raw("migrations", jsonListOnLines(migrations))
      .onLines();
}

}  // namespace abacus::tools
