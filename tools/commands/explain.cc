#include <cmath>
#include <memory>

#include "fs/fuse/control/control.h"
#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/output/cache_format.h"
#include "tools/output/json.h"
#include "tools/output/status_format.h"
#include "tools/output/table.h"

namespace abacus::tools {
namespace {

std::string describeCut(const Explanation& stack, size_t cut, const std::string& host) {
  if (cut == stack.kinds.size()) return "all on the client";
  const std::vector<std::string> hosted(stack.kinds.begin() + cut, stack.kinds.end());
  return concat(join(hosted, ", "), " on ", host);
}

std::string describeFlow(const Flow& flow, double elapsed) {
  if (flow.calls == 0) return "-";
  return concat(formatRate(flow.bytes / elapsed), ", ", std::lround(flow.calls / elapsed),
                " calls, ", std::lround(flow.rounds / elapsed), " rounds");
}

std::string loadTable(const Explanation& stack) {
  const double elapsed = stack.work.seconds;
  std::vector<Row> rows{{"EACH SECOND", "CALLS TO IT", "ITS CALLS TO STORES OR CATALOG", "CPU",
                         "STALL", "CONTENDED"}};
  for (size_t level = 0; level < stack.kinds.size(); ++level) {
    const Load& load = stack.work.loads[level];
    rows.push_back({stack.kinds[level], describeFlow(load.served, elapsed),
                    describeFlow(load.anchored, elapsed), formatSeconds(load.cpuSeconds / elapsed),
                    formatSeconds(load.stallSeconds / elapsed),
                    formatSeconds(load.contendedSeconds / elapsed)});
  }
  return formatTable(std::move(rows));
}

Row nodeRow(std::string name, const LinkEstimate& link, const ProcessorLoad& processor) {
  return {std::move(name),
          formatSeconds(link.roundTripSeconds),
          formatRate(link.bytesPerSecond),
          formatPercent(processor.speed / processor.stretch),
          formatPercent(processor.quota),
          formatPercent(processor.busy)};
}

std::string nodeTable(const Explanation& stack) {
  const Conditions& first = stack.candidates.front().conditions;
  std::vector<Row> rows{{"NODE", "ROUND TRIP", "BANDWIDTH", "SPEED", "QUOTA", "BUSY", "ADMITS"},
                        nodeRow("client", first.link, first.processor)};
  for (const Explanation::Candidate& each : stack.candidates) {
    if (each.address.empty()) continue;
    const hosting::HostState& host = each.conditions.host;
    Row& row = rows.emplace_back(nodeRow(each.address, host.link, host.processor));
    row.push_back(host.price == 0 ? "any" : concat("gains of ", formatPercent(host.price)));
    if (host.price >= 1) row.back() = "none";
  }
  return formatTable(std::move(rows));
}

// Every cut on every candidate, and all on the client once.
template <typename Visit>
void forEachCut(const Explanation& stack, const Visit& visit) {
  const size_t size = stack.kinds.size();
  visit(size, "", stack.candidates.front().predictions[size], stack.work.cut == size);
  for (const Explanation::Candidate& each : stack.candidates) {
    for (size_t cut = size; cut-- > 0 && !each.address.empty();) {
      visit(cut, each.address, each.predictions[cut],
            cut == stack.work.cut && &each == &stack.candidates.front());
    }
  }
}

std::string cutTable(const Explanation& stack) {
  std::vector<Row> rows{{"CUT", "PREDICTED STALL", "COST TO OTHERS", ""}};
  forEachCut(stack, [&](size_t cut, const std::string& host, Prediction prediction, bool current) {
    const char* note = stack.range.allows(cut) ? "" : "ruled out";
    rows.push_back(
        {describeCut(stack, cut, host), formatSeconds(prediction.seconds / stack.work.seconds),
         formatSeconds(prediction.harmSeconds / stack.work.seconds), current ? "now" : note});
  });
  return formatTable(std::move(rows));
}

std::string explanationAsText(const StatusReport& report) {
  if (report.stacks.empty()) return "No stack is in use there now. Open a file, or start a job.\n";
  std::vector<std::string> parts;
  for (const auto& [path, stack, read] : report.stacks) {
    const std::string place = describeCut(stack, stack.work.cut, stack.candidates.front().address);
    parts.push_back(concat(printable(concat(path, ": ", place)), '\n', printable(stack.reasoning),
                           '\n', read ? sourcesLine(*read) : "", loadTable(stack), nodeTable(stack),
                           cutTable(stack)));
  }
  return join(parts, "\n") + moveTable(report);
}

Json flowAsJson(const Flow& flow) {
  return Json::object({{"calls", flow.calls}, {"bytes", flow.bytes}, {"rounds", flow.rounds}});
}

std::vector<Json::Member> nodeMembers(const std::string& host, const LinkEstimate& link,
                                      const ProcessorLoad& load) {
  return {nodeMember(host),
          {"round_trip_seconds", link.roundTripSeconds},
          {"bytes_per_second", link.bytesPerSecond},
          {"speed", load.speed / load.stretch},
          {"quota", load.quota},
          {"busy", load.busy}};
}

Json stackAsJson(const StackReport& report) {
  const Explanation& stack = report.explanation;
  std::vector<Json> objects;
  for (size_t level = 0; level < stack.kinds.size(); ++level) {
    const Load& load = stack.work.loads[level];
    objects.push_back(Json::object({{"kind", stack.kinds[level]},
                                    {"served", flowAsJson(load.served)},
                                    {"anchored", flowAsJson(load.anchored)},
                                    {"cpu_seconds", load.cpuSeconds},
                                    {"stall_seconds", load.stallSeconds},
                                    {"contended_seconds", load.contendedSeconds}}));
  }
  const Conditions& first = stack.candidates.front().conditions;
  std::vector<Json> nodes{Json::object(nodeMembers("", first.link, first.processor))};
  for (const Explanation::Candidate& each : stack.candidates) {
    const hosting::HostState& host = each.conditions.host;
    if (each.address.empty()) continue;
    std::vector<Json::Member> members = nodeMembers(each.address, host.link, host.processor);
    members.emplace_back("price", host.price);
    nodes.push_back(Json::object(members));
  }
  std::vector<Json> cuts;
  forEachCut(stack, [&](size_t cut, const std::string& host, Prediction prediction, bool current) {
    cuts.push_back(Json::object({{"cut", cut},
                                 nodeMember(host),
                                 {"stall_seconds", prediction.seconds},
                                 {"harm_seconds", prediction.harmSeconds},
                                 {"allowed", stack.range.allows(cut)},
                                 {"current", current}}));
  });
  return objectWithPath({{"path", report.path},
                         {"reason", stack.reasoning},
                         {"seconds", stack.work.seconds},
                         {"read_bytes", sourcesAsJson(report.read)},
                         {"objects", objects},
                         {"nodes", nodes},
                         {"cuts", cuts}});
}

std::string explanationAsJson(const StatusReport& report) {
  std::vector<Json> stacks;
  stacks.reserve(report.stacks.size());
  for (const StackReport& stack : report.stacks) stacks.push_back(stackAsJson(stack));
  return formatJson({{"stacks", stacks}});
}

Status runExplain(const std::string& path, bool json) {
  const StatusReport report = TRY(control::status(path, control::Scope::kExplained));
  return print(json ? explanationAsJson(report) : explanationAsText(report));
}

}  // namespace

Command explainCommand() {
  struct Options {
    std::string path;
    bool json = false;
  };
  const auto options = std::make_shared<Options>();
  return {"explain",
          "Show what was measured of PATH's stack, the time predicted for each cut, and why it is "
          "where it is.",
          {{"PATH", Parameter::Count::kRequired, into(options->path),
            "A file, or a directory for the busiest stacks beneath it too"},
           flag("--json", options->json, "Print it as JSON")},
          [options] { return exitStatusOf(runExplain(options->path, options->json)); }};
}

}  // namespace abacus::tools
