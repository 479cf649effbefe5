#include "fs/metrics.h"

#include <map>

#include "fs/health.h"
#include "fs/session.h"
#include "rpc/text.h"

namespace abacus {
namespace {

// Each has series of its own, so their number must stay small.
constexpr size_t kMostMeasuredStacks = 32;

void addObject(std::vector<Metric>& metrics, const ObjectReport& object) {
  const auto add = [&](const char* name, const char* help, double value) {
    metrics.push_back({concat("abacus_object_", name),
                       help,
                       value,
                       {{"path", printable(object.path)},
                        {"kind", printable(object.kind)},
                        {"stack", concat(object.stack)}}});
  };
  add("on_server", "Whether the object runs on a server.", object.host.empty() ? 0 : 1);
  add("calls_total", "Calls made to the object.", object.calls);
  add("in_bytes_total", "Bytes of the requests that it was given.", object.bytesIn);
  add("out_bytes_total", "Bytes of its replies.", object.bytesOut);
  add("cpu_seconds_total", "Time spent running it.", object.cpuNs / 1e9);
  add("stall_seconds_total", "Time during which a caller was blocked on it.", object.stallNs / 1e9);
  add("memory_bytes", "Memory that it holds.", object.memoryBytes);
}

}  // namespace

std::vector<Metric> metricsOf(Node& node) {
  std::vector<Metric> metrics;
  const auto add = [&](const char* name, const char* help, double value) -> Metric& {
    return metrics.emplace_back(Metric{concat("abacus_", name), help, value});
  };
  const VolumeMap& map = node.link.map();
  const std::string_view health = node.link.valid() ? healthOf(map) : "unavailable";
  for (const char* each : {"healthy", "degraded", "rebuilding", "unavailable"}) {
    add("volume_health", "1 for the volume's health, as this node sees it.", health == each ? 1 : 0)
        .labels = {{"health", each}};
  }
  for (const ServerInfo& server : map.servers) {
    const size_t first = metrics.size();
    add("server_up", "Whether the server is up.", server.up() ? 1 : 0);
    add("server_used_bytes", "What its store holds.", server.usedBytes);
    add("server_free_bytes", "What more its store can hold.", server.space.freeBytes);
    add("server_stale_stripes", "Stripes that it has yet to catch up on.", server.staleStripes);
    for (size_t i = first; i < metrics.size(); ++i) {
      metrics[i].labels = {{"id", concat(server.id)}, {"address", printable(server.address)}};
    }
  }
  const LinkEstimate link = node.endpoint.link();
  add("link_round_trip_seconds", "Of this node's link to the servers.", link.roundTripSeconds);
  add("link_bytes_per_second", "That link's bandwidth.", link.bytesPerSecond);
  add("link_bytes_total", "Bytes of its calls over that link.", node.endpoint.gauge().movedBytes());
  const ProcessorLoad load = node.endpoint.environment().processor.load();
  add("processor_busy_ratio", "The share of the time that it has had work lately.", load.busy);
  add("processor_quota_ratio", "The most of a core that it may use.", load.quota);
  add("metadata_cache_bytes", "Memory for leased inodes.", node.metadata.memoryBytes());
  add("data_cache_bytes", "Memory for file data.", node.pool.usedBytes());
  return metrics;
}

std::vector<Metric> metricsOf(Session& session) {
  std::vector<Metric> metrics = metricsOf(session.node());
  const auto add = [&](const char* name, const char* help, double value) {
    metrics.push_back({concat("abacus_placement_", name), help, value});
  };
  const Placer::Figures figures = session.stacks().figures();
  add("migrations_total", "Objects that have moved.", figures.migrations);
  add("undone_total", "Moves that were undone because they did not pay.", figures.undone);
  add("decisions_total", "Reviews of a busy stack.", figures.decisions);
  add("probes_total", "Times that a server was asked how busy it is.", figures.probes);
  ClientReport report;
  session.stacks().describe(report, std::nullopt, kMostMeasuredStacks);
  for (const ObjectReport& object : report.objects) addObject(metrics, object);
  return metrics;
}

}  // namespace abacus
