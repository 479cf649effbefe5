#include <cmath>
#include <memory>

#include "fs/fuse/control/control.h"
#include "tools/cli/command.h"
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
  for (const auto& [path, stack] : report.stacks) {
    const std::string place = describeCut(stack, stack.work.cut, stack.candidates.front().address);
    parts.push_back(concat(printable(concat(path, ": ", place)), '\n', printable(stack.reasoning),
                           '\n', loadTable(stack), nodeTable(stack), cutTable(stack)));
  }
  return join(parts, "\n") + moveTable(report);
}

std::string flowAsJson(const Flow& flow) {
  return JsonObject()
      .real("calls", flow.calls)
      .real("bytes", flow.bytes)
      .real("rounds", flow.rounds)
      .onOneLine();
}

JsonObject nodeAsJson(const std::string& host, const LinkEstimate& link,
                      const ProcessorLoad& load) {
  return JsonObject()
      .node(host)
      .real("round_trip_seconds", link.roundTripSeconds)
      .real("bytes_per_second", link.bytesPerSecond)
      .real("speed", load.speed / load.stretch)
      .real("quota", load.quota)
      .real("busy", load.busy);
}

std::string stackAsJson(const StackReport& report) {
  const Explanation& stack = report.explanation;
  std::vector<std::string> objects;
  for (size_t level = 0; level < stack.kinds.size(); ++level) {
    const Load& load = stack.work.loads[level];
    objects.push_back(JsonObject()
                          .text("kind", stack.kinds[level])
                          .raw("served", flowAsJson(load.served))
                          .raw("anchored", flowAsJson(load.anchored))
                          .real("cpu_seconds", load.cpuSeconds)
                          .real("stall_seconds", load.stallSeconds)
                          .real("contended_seconds", load.contendedSeconds)
                          .onOneLine());
  }
  const Conditions& first = stack.candidates.front().conditions;
  std::vector<std::string> nodes{nodeAsJson("", first.link, first.processor).onOneLine()};
  for (const Explanation::Candidate& each : stack.candidates) {
    const hosting::HostState& host = each.conditions.host;
    if (each.address.empty()) continue;
    nodes.push_back(
        nodeAsJson(each.address, host.link, host.processor).real("price", host.price).onOneLine());
  }
  std::vector<std::string> cuts;
  forEachCut(stack, [&](size_t cut, const std::string& host, Prediction prediction, bool current) {
    cuts.push_back(JsonObject()
                       .number("cut", cut)
                       .node(host)
                       .real("stall_seconds", prediction.seconds)
                       .real("harm_seconds", prediction.harmSeconds)
                       .boolean("allowed", stack.range.allows(cut))
                       .boolean("current", current)
                       .onOneLine());
  });
  return JsonObject()
      .path(report.path)
      .text("reason", stack.reasoning)
      .real("seconds", stack.work.seconds)
      .raw("objects", jsonListOnOneLine(objects))
      .raw("nodes", jsonListOnOneLine(nodes))
      .raw("cuts", jsonListOnOneLine(cuts))
      .onOneLine();
}

std::string explanationAsJson(const StatusReport& report) {
  std::vector<std::string> stacks;
  stacks.reserve(report.stacks.size());
  for (const StackReport& stack : report.stacks) stacks.push_back(stackAsJson(stack));
  return JsonObject().raw("stacks", jsonListOnLines(stacks)).onLines();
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
