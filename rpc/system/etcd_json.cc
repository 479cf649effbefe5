#include "rpc/system/etcd_json.h"

#include <capnp/compat/json.h>
#include <capnp/message.h>
#include <kj/encoding.h>

#include "rpc/task/text.h"

namespace abacus::etcd {
namespace {

using Json = capnp::JsonValue::Reader;

std::string base64(std::string_view bytes) {
  const kj::String text = kj::encodeBase64(kj::arrayPtr(bytes.data(), bytes.size()).asBytes());
  return concat('"', std::string_view(text.begin(), text.size()), '"');
}

// Throws kj::Exception, as all these do.
Json parse(std::string_view json, capnp::MallocMessageBuilder& message) {
  const auto root = message.initRoot<capnp::JsonValue>();
  capnp::JsonCodec().decodeRaw(kj::arrayPtr(json.data(), json.size()), root);
  KJ_REQUIRE(root.asReader().isObject(), "it is not an object");
  return root.asReader();
}

// The gateway leaves out what is zero, false or empty, and that reads here as null.
Json member(Json object, std::string_view name) {
  if (!object.isObject()) return {};
  for (const auto field : object.getObject()) {
    if (name == field.getName().cStr()) return field.getValue();
  }
  return {};
}

std::string_view textOf(Json value) {
  if (!value.isString()) return {};
  return {value.getString().begin(), value.getString().size()};
}

capnp::List<capnp::JsonValue>::Reader itemsOf(Json value) {
  if (!value.isArray()) return {};
  return value.getArray();
}

std::string bytesOf(Json value) {
  const std::string_view text = textOf(value);
  const auto bytes = kj::decodeBase64(kj::arrayPtr(text.data(), text.size()));
  KJ_REQUIRE(!bytes.hadErrors, "it has bad base64");
  return {bytes.asChars().begin(), bytes.size()};
}

Coordinator::Revision revisionOf(Json value) {
  const Result<uint64_t> number = parseNumber(textOf(value));
  const bool sound = number && *number <= INT64_MAX;
  KJ_REQUIRE(sound, "a revision is missing");
  return static_cast<Coordinator::Revision>(*number);
}

}  // namespace

std::string formatTransaction(const Coordinator::Transaction& transaction,
                              const std::string& prefix) {
  const auto spanned = [&](const char* verb, const Coordinator::Span& span) {
    return concat(R"({")", verb, R"(":{"key":)", base64(prefix + span.from), R"(,"range_end":)",
                  base64(prefix + span.to), "}}");
  };
  std::vector<std::string> compares;
  std::vector<std::string> steps;
  std::vector<std::string> reads;
  for (const Coordinator::Record& record : transaction.expected) {
    compares.push_back(concat(R"({"target":"MOD","result":"EQUAL","key":)",
                              base64(prefix + record.key), R"(,"mod_revision":")", record.revision,
                              R"("})"));
  }
  for (const Coordinator::Span& span : transaction.erased)
    steps.push_back(spanned("request_delete_range", span));
  for (const Coordinator::Record& record : transaction.written) {
    steps.push_back(concat(R"({"request_put":{"key":)", base64(prefix + record.key), R"(,"value":)",
                           base64(record.value), "}}"));
  }
  for (const Coordinator::Span& span : transaction.read) {
    steps.push_back(reads.emplace_back(spanned("request_range", span)));
  }
  return concat(R"({"compare":[)", join(compares, ","), R"(],"success":[)", join(steps, ","),
                R"(],"failure":[)", join(reads, ","), "]}");
}

Result<Coordinator::Outcome> parseOutcome(std::string_view json, const std::string& prefix) {
  try {
    capnp::MallocMessageBuilder message;
    const Json reply = parse(json, message);
    const Json succeeded = member(reply, "succeeded");
    Coordinator::Outcome outcome{succeeded.isBoolean() && succeeded.getBoolean(),
                                 revisionOf(member(member(reply, "header"), "revision"))};
    for (const Json response : itemsOf(member(reply, "responses"))) {
      for (const Json record : itemsOf(member(member(response, "response_range"), "kvs"))) {
        const std::string key = bytesOf(member(record, "key"));
        KJ_REQUIRE(key.starts_with(prefix), "it has a key that was not asked for");
        outcome.records.push_back({key.substr(prefix.size()), bytesOf(member(record, "value")),
                                   revisionOf(member(record, "mod_revision"))});
      }
    }
    return outcome;
  } catch (const kj::Exception& problem) {
    return Error{EBADMSG, concat("etcd's answer is malformed: ", problem.getDescription().cStr())};
  }
}

std::string textMember(std::string_view json, std::string_view name) {
  try {
    capnp::MallocMessageBuilder message;
    return std::string(textOf(member(parse(json, message), name)));
  } catch (const kj::Exception&) {
    return {};
  }
}

}  // namespace abacus::etcd
