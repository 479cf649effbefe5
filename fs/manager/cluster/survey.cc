#include "fs/manager/cluster/survey.h"

#include <algorithm>

namespace abacus::survey {
namespace {

constexpr Duration kClientPatience = 2s;
// Limits on one survey as a whole. Each client gets an equal share of them.
constexpr size_t kMostSurveyedStacks = 8192;
constexpr size_t kMostSurveyBytes = 8 * kMiB;

}  // namespace

Service::Service(Endpoint& endpoint, catalog::Sessions& sessions) : sessions_(sessions) {
  endpoint.serve<Gather>(Role::kClient, *this);
}

Answer<Gather> Service::handle(Caller caller, Gather /*request*/) {
  const SessionId asker = CO_TRY(sessions_.of(caller));
  const auto turn = co_await oneAtATime_.acquire();
  std::vector<SessionId> clients = sessions_.clients();
  std::erase(clients, asker);
  std::vector<Task<ClientReport>> reports;
  for (const SessionId client : clients) {
    const Describe request{static_cast<uint32_t>(kMostSurveyedStacks / clients.size() + 1)};
    reports.push_back(ask(client, request, kMostSurveyBytes / clients.size()));
  }
  co_return co_await all(std::move(reports));
}

Task<ClientReport> Service::ask(SessionId session, Describe request, size_t mostBytes) {
  ClientReport report;
  if (const Caller connection = sessions_.connectionOf(session)) {
    Result<ClientReport> answer = co_await connection->call(request, kClientPatience);
    if (answer) report = answer.take();
  }
  report.session = session;
  while (weigh(report) > mostBytes && !(report.objects.empty() && report.migrations.empty())) {
    report.objects.resize(report.objects.size() / 2);
    report.migrations.erase(report.migrations.begin(),
                            report.migrations.end() - report.migrations.size() / 2);
  }
  co_return report;
}

}  // namespace abacus::survey
