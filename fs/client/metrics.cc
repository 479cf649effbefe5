#include "fs/client/metrics.h"

#include "fs/client/client.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// Each measured stack adds time series of its own, so their number must stay small.
constexpr size_t kMostMeasuredStacks = 32;

void addCaches(std::vector<Metric>& metrics, const CacheReport& caches) {
  const auto add = [&](const char* name, const char* help, double value) {
    metrics.push_back({concat("abacus_", name), help, value});
  };
  const auto addSource = [&](const char* source, uint64_t bytes) {
    add("read_bytes_total", "Bytes read that were not in memory, by where they came from.", bytes);
    metrics.back().labels = {{"source", source}};
  };
  addSource("disk", caches.read.disk);
  addSource("clients", caches.read.clients);
  addSource("servers", caches.read.servers);
  if (!caches.diskPath.empty()) {
    add("disk_cache_size_bytes", "The most that the disk cache may hold.", caches.diskBytes);
    add("disk_cache_used_bytes", "What it holds.", caches.diskUsedBytes);
  }
  if (!caches.address.empty()) {
    add("shared_cache_served_bytes_total", "Bytes given to other clients.", caches.servedBytes);
    add("shared_cache_neighbours", "Clients that are nearer than the servers.",
        caches.neighbours.size());
  }
}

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

void addLog(std::vector<Metric>& metrics, const LogReport& log) {
  const auto add = [&](const char* name, const char* help, double value) {
    metrics.push_back({concat("abacus_local_log_", name), help, value});
  };
  add("usable", "Whether the log's disk takes writes.", log.usable ? 1 : 0);
  add("waiting_files", "Files with synced writes that only the log has.", log.waitingFiles);
  add("waiting_bytes", "Bytes of those writes.", log.waitingBytes);
  add("logged_syncs_total", "Syncs that the log answered.", log.loggedSyncs);
  add("passed_syncs_total", "Syncs that it left to the servers.", log.passedSyncs);
  add("replayed_files_total", "Files that were given writes from the log.", log.replayedFiles);
  add("conflicts_total", "Conflict copies that it made.", log.conflicts);
}

}  // namespace

std::vector<Metric> metricsOf(Client& client) {
  std::vector<Metric> metrics = metricsOf(client.node());
  const auto add = [&](const char* name, const char* help, double value) {
    metrics.push_back({concat("abacus_placement_", name), help, value});
  };
  const Placer::Figures figures = client.stacks().figures();
  add("migrations_total", "Objects that have moved.", figures.migrations);
  add("undone_total", "Moves that were undone because they did not pay.", figures.undone);
  add("decisions_total", "Reviews of a busy stack.", figures.decisions);
  add("probes_total", "Times that a server was asked how busy it is.", figures.probes);
  if (const std::optional<LogReport> log = client.logReport()) addLog(metrics, *log);
  ClientReport report;
  client.stacks().describe(report, std::nullopt, kMostMeasuredStacks);
  if (report.caches) addCaches(metrics, *report.caches);
  for (const ObjectReport& object : report.objects) addObject(metrics, object);
  return metrics;
}

}  // namespace abacus
